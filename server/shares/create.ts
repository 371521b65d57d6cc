/** Making a link to folders and files: their listing is written down, with each entry's place in the ZIP. */
import { crcAppender } from '../../integrity/crc-combine.js'
import { namesIn } from '../../protocol/names.js'
import { Problem } from '../../protocol/problems.js'
import { unpackSums } from '../../protocol/sums.js'
import { quoted } from '../../protocol/text.js'
import { compareNames } from '../../protocol/tree.js'
import { BLOCK_SIZE, blockOf } from '../../protocol/wire.js'
import type { Store } from '../../storage/store.js'
import { isPart, nameOf, type Summary, summaryOf, type Upload } from '../../storage/upload.js'
import { type Caller, visibleTo } from '../access/caller.js'
import {
  type Link,
  type Links,
  type LinkTerms,
  newLinkId,
  SHARE_PAGES,
  type SharedTree,
} from '../access/links.js'
import { hasFilesUnder, summariesUnder } from '../uploads/tree.js'
import { directoryHeader, localHeader, type SharedEntry } from './zip-format.js'

const PAGE_SIZE = 1000
const SUMS_AT_ONCE = 16 * 1024
const appendBlock = crcAppender(BLOCK_SIZE)

/** A folder by its prefix, or one file. */
export type Shared = string | Upload

type Sharer = Caller & { allOwners: boolean }

type Root = SharedTree['roots'][number] & { file?: Upload }

export async function shareTree(
  store: Store,
  links: Links,
  caller: Sharer,
  items: Shared[],
  terms: LinkTerms,
): Promise<Link> {
  const id = newLinkId()
  const roots = rootsOf(items)
  // A ZIP has each file's checksum before its bytes.
  if (caller.readsPublished)
    await store.published?.hashAll(
      roots.filter(({ file }) => !file || file.published).map(({ name }) => name),
    )
  const [only] = roots.length === 1 ? roots : []
  const tree: SharedTree = {
    name: only?.path.replace(/\/$/, '') || 'files',
    prefix: only && !only.file ? only.path : '',
    files: 0,
    size: 0,
    roots: roots.map(({ name, path }) => ({ name, path })),
    pages: [],
    end: { offset: 0, directory: 0, entries: 0 },
  }
  const { end, pages } = tree
  let page: SharedEntry[] = []
  const save = (): Promise<void> => store.registry.put(SHARE_PAGES, `${id}-${pages.length - 1}`, page)
  try {
    for (const root of roots) {
      for await (const entry of entriesOf(store, caller, root)) {
        if (page.length === PAGE_SIZE) {
          await save()
          page = []
        }
        if (page.push(entry) === 1)
          pages.push({ first: entry.name, offset: end.offset, directory: end.directory })
        end.directory += directoryHeader(entry, end.offset).length
        end.offset += localHeader(entry).length + entry.size
        end.entries++
        tree.files += entry.kind ? 0 : 1
        tree.size += entry.kind ? 0 : entry.size
      }
    }
    await save()
    return await links.create({ ...terms, kind: 'share', owner: caller.user, tree }, id)
  } catch (error) {
    await links.dropPages(id, pages.length).catch(() => {})
    throw error
  }
}

/** Each is in the share under the last segment of its name. */
function rootsOf(items: Shared[]): Root[] {
  const roots = items
    .map((item): Root => {
      const name = typeof item === 'string' ? item : nameOf(item)
      const last = name.split('/').findLast(Boolean) ?? 'files'
      return typeof item === 'string' ? { name, path: `${last}/` } : { name, path: last, file: item }
    })
    .sort((a, b) => compareNames(a.path, b.path))
  const seen = new Set<string>()
  for (const { path } of roots) {
    const bare = path.replace(/\/$/, '')
    if (seen.has(bare))
      throw new Problem(
        'bad_request',
        `Two of these are called ${quoted(bare)}. Share the folder that holds them, or make two links.`,
      )
    seen.add(bare)
  }
  return roots
}

async function* entriesOf(
  store: Store,
  caller: Sharer,
  { name: prefix, path, file }: Root,
): AsyncGenerator<SharedEntry> {
  if (file) {
    yield await entryOf(
      store,
      isPart(file) ? { ...summaryOf(file), state: 'receiving' } : summaryOf(file),
      path,
    )
    return
  }
  // As in a download, a folder is the caller's own if they have any file in it.
  const isOwn = !caller.allOwners && (await hasFilesUnder(store, caller, prefix))
  const whose = { ...visibleTo(caller), ...(isOwn && { owner: caller.user }) }
  let isEmpty = true
  for await (const run of namesIn(summariesUnder(store, whose, prefix), caller.user)) {
    for (const { name, entry, supersededBy } of run) {
      isEmpty = false
      if (!supersededBy) yield await entryOf(store, entry as Summary, path + name.slice(prefix.length))
    }
  }
  if (isEmpty) throw new Problem('not_found', `No file's name starts with ${quoted(prefix)}.`)
}

async function entryOf(store: Store, listed: Summary, name: string): Promise<SharedEntry> {
  const isUnhashed = listed.published && listed.state === 'verifying'
  const summary = isUnhashed && store.published ? summaryOf(await store.published.hashed(listed.id)) : listed
  const { id, size, createdAt, sha256, kind, executable, modified, state } = summary
  if (state !== 'ready')
    throw new Problem(
      'not_finished',
      summary.published
        ? `The server cannot read ${quoted(summary.name)}, so it cannot be shared. Its operator must mend its permissions or its name.`
        : `${quoted(summary.name)} is ${summary.damaged ? 'damaged' : state}, so it cannot be shared. ${summary.damaged ? 'Upload it again' : 'Wait for it'}, or delete it: its id is ${id}.`,
    )
  // A file that is named like a folder would unpack as one.
  const path = kind !== 'folder' && name.endsWith('/') ? `${name}_` : name
  return {
    id,
    name: path,
    size,
    createdAt,
    sha256,
    kind,
    executable,
    modified,
    crc: await crcOf(store, summary),
  }
}

/** The whole file's CRC-32 follows from its blocks', so nothing is read. */
async function crcOf(store: Store, { id, name, size, tailSum }: Summary): Promise<number> {
  if (size < BLOCK_SIZE) return tailSum
  const upload = await store.get(id)
  if (!upload) throw new Problem('not_found', `${quoted(name)} has just been deleted. Try again.`)
  let crc = 0
  for (let first = 0; first < blockOf(size); first += SUMS_AT_ONCE) {
    const sums = await store.readSums(upload, first, Math.min(blockOf(size), first + SUMS_AT_ONCE))
    for (const sum of unpackSums(sums)) crc = appendBlock(crc, sum)
  }
  return crcAppender(size % BLOCK_SIZE)(crc, tailSum)
}
