/** Making a link to folders and files: their listing is written down, with each entry's place in the ZIP. */

import { crcAppender } from '../../integrity/crc-combine.js'
import { withGuestsApart } from '../../protocol/guests.js'
import { type SubmissionRecord, submissionOf, warningOf } from '../../protocol/handover.js'
import { isFinished, namesIn } from '../../protocol/names.js'
import { Problem } from '../../protocol/problems.js'
import { unpackSums } from '../../protocol/sums.js'
import { quoted } from '../../protocol/text.js'
import type { Paged } from '../../protocol/tree.js'
import { compareNames } from '../../protocol/tree.js'
import { BLOCK_SIZE, blockOf, LIMITS } from '../../protocol/wire.js'
import type { Store } from '../../storage/store.js'
import {
  isPart,
  isReadOnly,
  isUnhashed,
  nameOf,
  type Summary,
  summaryOf,
  type Upload,
} from '../../storage/upload.js'
import { type Link, type LinkTerms, newLinkId, SHARE_PAGES, type SharedTree } from '../access/links.js'
import { invitationOf } from '../invitations/submissions.js'
import type { Services } from '../services.js'
import { pagesOf, summariesUnder } from '../uploads/tree.js'
import { PAGE_SIZE } from './listing.js'
import { type Sharer, whoseFolder } from './whose.js'
import type { SharedEntry } from './zip-format.js'
import { ZipIndex } from './zip-index.js'

const SUMS_AT_ONCE = 16 * 1024
const LATE = 'The link has only what has arrived so far. Make a new one when it is done.'
const appendBlock = crcAppender(BLOCK_SIZE)

/** A folder by its prefix, one file, or what has come of a submission. */
export type Shared = string | Upload | SubmissionRecord

type Root = SharedTree['roots'][number] & { file?: Upload; submission?: string }

type Dependencies = Pick<Services, 'store' | 'gate' | 'submissions' | 'jobs'>

/** `warnings` say where the share has less than its maker may think. */
export async function shareTree(
  deps: Dependencies,
  caller: Sharer,
  items: Shared[],
  terms: LinkTerms,
): Promise<{ link: Link; warnings: string[] }> {
  const { store, gate } = deps
  const id = newLinkId()
  const roots = rootsOf(items)
  // A ZIP has each file's checksum before its bytes.
  if (caller.readsPublished)
    await store.onDemand?.finishAll(
      roots
        .filter(({ file, submission }) => !submission && (!file || isReadOnly(file)))
        .map(({ name }) => name),
    )
  const warnings = items.flatMap((item) =>
    typeof item === 'object' && 'announced' in item && !item.finishedAt ? `${warningOf(item)} ${LATE}` : [],
  )
  const index = new ZipIndex()
  let page: SharedEntry[] = []
  const save = async (): Promise<void> => {
    await index.addPage(page)
    return store.registry.put(SHARE_PAGES, `${id}-${index.pages.length - 1}`, page)
  }
  try {
    for (const root of roots) {
      for await (const entry of entriesOf(deps, caller, root, warnings)) {
        if (page.length === PAGE_SIZE) {
          await save()
          page = []
        }
        page.push(entry)
      }
    }
    await save()
    const [only] = roots.length === 1 ? roots : []
    const tree: SharedTree = {
      name: only?.path.replace(/\/$/, '') || 'files',
      prefix: only && !only.file ? only.path : '',
      roots: roots.map(({ name, path }) => ({ name, path })),
      ...index,
    }
    return {
      link: await gate.links.create({ ...terms, kind: 'share', owner: caller.user, tree }, id),
      warnings,
    }
  } catch (error) {
    await gate.links.dropPages(id, index.pages.length).catch(() => {})
    throw error
  }
}

/** Each is in the share under the last segment of its name. */
function rootsOf(items: Shared[]): Root[] {
  const lastOf = (name: string): string => name.split('/').findLast(Boolean) ?? 'files'
  const roots = items
    .map((item): Root => {
      if (typeof item === 'string') return { name: item, path: `${lastOf(item)}/` }
      if ('announced' in item)
        return { name: item.folder, path: `${lastOf(item.folder)}/`, submission: item.id }
      return { name: nameOf(item), path: lastOf(nameOf(item)), file: item }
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
  deps: Dependencies,
  caller: Sharer,
  root: Root,
  warnings: string[],
): AsyncGenerator<SharedEntry> {
  const { store } = deps
  const { name: prefix, path, file, submission } = root
  if (file) {
    yield await entryOf(
      store,
      isPart(file) ? { ...summaryOf(file), state: 'receiving' } : summaryOf(file),
      path,
    )
    return
  }
  const { files, user } = submission
    ? { files: filesOfSubmission(store, prefix, submission), user: caller.user }
    : await filesOfFolder(deps, caller, prefix, warnings)
  let isEmpty = true
  for await (const page of withGuestsApart(namesIn(files, user))) {
    for (const { name, entry, supersededBy } of page) {
      isEmpty = false
      if (!supersededBy) yield await entryOf(store, entry as Summary, path + name.slice(prefix.length))
    }
  }
  if (!isEmpty) return
  throw new Problem(
    'not_found',
    submission ? 'None of its files is here.' : `No file's name starts with ${quoted(prefix)}.`,
  )
}

async function* filesOfSubmission(store: Store, prefix: string, id: string): Paged<Summary> {
  for await (const page of pagesOf(store, { prefix, invitation: invitationOf(id) }, LIMITS.pageSize))
    yield page.filter((file) => submissionOf(file) === id && isFinished(file))
}

async function filesOfFolder(
  { store, submissions, jobs }: Dependencies,
  caller: Sharer,
  prefix: string,
  warnings: string[],
): Promise<{ files: Paged<Summary>; user: string | null }> {
  const { owner, withGuests } = await whoseFolder(store, caller, prefix)
  const user = owner === undefined ? caller.user : owner
  if (await jobs.isRunning(user, prefix)) warnings.push(`${quoted(prefix)} is still being uploaded. ${LATE}`)
  async function* files(): Paged<Summary> {
    const finder = submissions.unfinishedFinder()
    let leftOut = 0
    for await (const page of summariesUnder(store, { owner, withPublished: caller.readsPublished }, prefix)) {
      const taken = withGuests ? page : page.filter(({ invitation }) => !invitation)
      leftOut += withGuests ? 0 : page.filter(({ invitation, kind }) => invitation && !kind).length
      for (const submission of await finder.among(taken)) warnings.push(`${warningOf(submission)} ${LATE}`)
      yield taken
    }
    if (leftOut > 0)
      warnings.push(
        `Left out ${leftOut === 1 ? '1 file' : `${leftOut} files`} in ${quoted(prefix)} that came through an invitation.`,
      )
  }
  return { files: files(), user }
}

async function entryOf(store: Store, listed: Summary, name: string): Promise<SharedEntry> {
  const hashed =
    isUnhashed(listed) && listed.state === 'verifying' && (await store.onDemand?.finish(listed.id))
  const summary = hashed ? summaryOf(hashed) : listed
  const { id, size, createdAt, sha256, kind, executable, modified, state } = summary
  if (state !== 'ready')
    throw new Problem(
      'not_finished',
      isReadOnly(summary)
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
