/** A folder on the server as a sorted listing. */

import { markHandled } from '../../platform/concurrency.js'
import type { FileRecord } from '../../protocol/record.js'
import { printable, quoted } from '../../protocol/text.js'
import { attributesIn, compareNames, type Paged, type TreeEntry, type TreePage } from '../../protocol/tree.js'
import { atThatTime } from '../api/history.js'
import { howToList } from '../api/lookup.js'
import { askJson, listFiles, whoAmI } from '../api/requests.js'
import { hasStatus, IntegrityError, ServerError, unlessGone } from '../errors.js'
import type { Call } from '../http/call.js'
import { term } from '../terms.js'

export interface RemoteFolder {
  /** The server, or a link to it. */
  root: URL
  prefix: string
  /** Only the files of this submission. */
  submission?: string
}

export interface RemoteTree {
  user: string | null
  /** Whether any file in it is the caller's. */
  hasOwn: boolean
  isEmpty: boolean
  /** False for a server from before batches, empty folders and links. */
  hasBatches: boolean
  /** The server's time when the listing began. Undefined if it keeps no history. */
  startedAt?: number
  /** How many files on the server have lost their records, and so their names. */
  nameless?: number
  /** It has only one guest's files, which the caller has asked for. */
  isSubmission?: boolean
  /** Whether finished files expire there. */
  expires: boolean
  /** What the server has said of the entries so far. */
  warnings: Set<string>
  /** The start of `entries`, until that is gone through. */
  firstPage: TreeEntry[]
  /** Every version of every name. It can be gone through once. */
  entries: Paged<TreeEntry>
}

export async function remoteTree(
  call: Call,
  { root, prefix, submission }: RemoteFolder,
): Promise<RemoteTree> {
  const ask = (cursor: string): Promise<TreePage> =>
    askJson(
      call,
      root,
      `api/tree?${new URLSearchParams({ prefix, cursor, ...(submission && { submission }) })}`,
    )
  const first = await ask('').catch(unlessGone)
  if (!first) return olderTree(call, { root, prefix })
  const warnings = new Set<string>()
  async function* entries(start: TreePage): AsyncGenerator<TreeEntry[]> {
    for (let page: TreePage | undefined = start; page; ) {
      const next: Promise<TreePage> | undefined =
        page.cursor === null ? undefined : markHandled(ask(page.cursor))
      for (const warning of page.warnings ?? []) warnings.add(printable(warning))
      yield page.entries.splice(0)
      page = await next
    }
  }
  return {
    user: first.user,
    hasOwn: first.hasOwn === true,
    isEmpty: first.entries.length === 0 && first.cursor === null,
    hasBatches: true,
    startedAt: first.now,
    nameless: first.nameless,
    isSubmission: submission !== undefined,
    expires: first.expires === true,
    warnings,
    firstPage: first.entries,
    entries: entries(first),
  }
}

/** An older server lists whole records, and not quite in this order. */
async function olderTree(call: Call, { root, prefix }: RemoteFolder): Promise<RemoteTree> {
  const user = await whoAmI(call, root)
  const all: TreeEntry[] = []
  for await (const record of listFiles(call, root, { prefix })) if (!record.partial) all.push(entryOf(record))
  all.sort((a, b) => compareNames(a.name, b.name))
  async function* entries(): AsyncGenerator<TreeEntry[]> {
    yield all
  }
  return {
    user,
    hasOwn: all.some(({ owner }) => owner === user),
    isEmpty: all.length === 0,
    hasBatches: false,
    expires: false,
    warnings: new Set(),
    firstPage: all,
    entries: entries(),
  }
}

function entryOf({
  id,
  name,
  size,
  offset,
  createdAt,
  state,
  sha256,
  owner,
  invitation,
  metadata,
}: FileRecord): TreeEntry {
  return {
    id,
    name,
    size: size ?? offset,
    createdAt: Date.parse(createdAt),
    state,
    sha256,
    owner,
    invitation,
    ...attributesIn(metadata),
  }
}

export async function existingTree(call: Call, folder: RemoteFolder): Promise<RemoteTree> {
  const tree = await remoteTree(call, folder)
  if (!tree.isEmpty) return tree
  if (folder.submission) throw new ServerError(404, 'not_found', "None of that submission's files is here.")
  throw new ServerError(
    404,
    'not_found',
    `No file's name starts with ${quoted(folder.prefix)}${atThatTime(call)}. ${howToList()}`,
  )
}

export async function* only(
  pages: Paged<TreeEntry>,
  isWanted: (entry: TreeEntry) => boolean,
): AsyncGenerator<TreeEntry[]> {
  for await (const page of pages) yield page.filter(isWanted)
}

/** For a listing that may lack a file, or show an old version of it. Undefined if it is known to be whole. */
export function namelessError({ nameless }: RemoteTree, prefix: string): IntegrityError | undefined {
  if (!nameless) return undefined
  const loss = `The server has lost the records of ${nameless} of its files, which may have been in ${quoted(prefix || '/')}.`
  return new IntegrityError(
    'upload_damaged',
    `${loss} Its admin sees them as failed in ${term('list()')}, and can delete them.`,
  )
}

/** Gives small published files their SHA-256s, where they have none yet. */
export async function hashPublished(call: Call, root: URL, entries: TreeEntry[]): Promise<void> {
  await verifySmall(
    call,
    root,
    entries.filter(({ published, sha256 }) => published && !sha256),
  )
}

/** Has the server read small files again, and returns the ids of the sound ones. Published files gain their SHA-256 by it. */
export async function verifySmall(call: Call, root: URL, entries: TreeEntry[]): Promise<Set<string>> {
  if (entries.length === 0) return new Set()
  const ids = entries.map(({ id }) => id)
  const { intact = [], sha256s = {} } = await askJson<{
    intact?: string[]
    sha256s?: Record<string, string>
  }>(call, root, 'api/batches/verify', 'POST', { ids }).catch((error: unknown) => {
    // The ids of deep published paths are long. Each file is then asked for by itself.
    if (!hasStatus(error, 413)) throw error
    return { intact: [], sha256s: {} as Record<string, string> }
  })
  for (const entry of entries)
    if (entry.published && sha256s[entry.id])
      Object.assign(entry, { sha256: sha256s[entry.id], state: 'ready' })
  return new Set(intact)
}
