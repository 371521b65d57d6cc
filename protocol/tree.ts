/** A folder as a sorted listing, and which of the files under one name is meant. */
import type { Metadata } from './metadata.js'
import type { FileState } from './record.js'

/** What is stored besides regular files. */
export type EntryKind = 'folder' | 'link'

/** What comparing folders needs of a record. */
export interface TreeEntry {
  id: string
  name: string
  size: number
  createdAt: number
  state: FileState
  sha256: string | null
  owner: string | null
  invitation?: string
  kind?: EntryKind
  executable?: true
  modified?: number
  published?: true
}

export interface TreePage {
  /** By name, and newest first among equal names. */
  entries: TreeEntry[]
  cursor: string | null
  /** Who the caller is, and on the first page whether any file under the prefix is theirs. */
  user: string | null
  hasOwn?: boolean
}

/** The versions of one name. */
export interface Named {
  name: string
  /** The one that the name means. */
  entry: TreeEntry
  others: TreeEntry[]
  /** The name was once a file and once a folder. This is the id of something on the side that won. */
  supersededBy?: string
}

const BEYOND_SURROGATES = /[\ud800-\uffff]/

/** The order of UTF-8 bytes. JavaScript's own puts surrogate pairs before U+E000. */
export function compareNames(a: string, b: string): number {
  if (a === b) return 0
  if (!BEYOND_SURROGATES.test(a) || !BEYOND_SURROGATES.test(b)) return a < b ? -1 : 1
  let index = 0
  while (a[index] === b[index]) index++
  const rank = (unit: number): number => (unit >= 0xd800 && unit < 0xe000 ? unit + 0x10000 : unit)
  return rank(a.charCodeAt(index) || -1) - rank(b.charCodeAt(index) || -1)
}

export function attributesIn({
  lastModified = '',
  executable,
}: Metadata): Pick<TreeEntry, 'modified' | 'executable'> {
  return {
    modified: /^-?\d{1,15}$/.test(lastModified) ? Number(lastModified) : undefined,
    executable: executable === '1' || undefined,
  }
}

type Ranked = Pick<TreeEntry, 'owner' | 'invitation' | 'state' | 'published'>

export function isWhole({ state }: Pick<TreeEntry, 'state'>): boolean {
  return state === 'ready' || state === 'verifying'
}

export function isOwn({ owner, invitation, published }: Ranked, user: string | null): boolean {
  return owner === user && !invitation && !published
}

/** Lowest first: one's own, then published ones, then those sent to one, then other users'; and in each group, finished ones. */
export function rankOf(file: Ranked, user: string | null): number {
  return (isOwn(file, user) ? 0 : file.published ? 2 : file.owner === user ? 4 : 6) + (isWhole(file) ? 0 : 1)
}

/** A listing in pieces. Awaiting each entry by itself would cost more than the work on it. */
export type Runs<Entry> = AsyncIterable<Entry[]>

/** Groups a listing by name. It holds back only what may yet turn out to be in a file's way. */
export async function* namesIn(runs: Runs<TreeEntry>, user: string | null): AsyncGenerator<Named[]> {
  const settled: Named[] = []
  let held: Named[] = []
  /** Files that later names may still lie under. */
  let open: Named[] = []
  const settle = (named: Named): void => {
    for (const above of open) {
      if (named.name[above.name.length] !== '/') continue
      const order =
        rankOf(above.entry, user) - rankOf(named.entry, user) || named.entry.createdAt - above.entry.createdAt
      if (order < 0) named.supersededBy = above.entry.id
      else above.supersededBy = named.entry.id
    }
    if (!named.name.endsWith('/')) open.push(named)
  }
  const take = (entry: TreeEntry): void => {
    const last = held.at(-1)
    if (last?.name === entry.name) {
      const isBetter = rankOf(entry, user) < rankOf(last.entry, user)
      last.others.push(isBetter ? last.entry : entry)
      if (isBetter) last.entry = entry
      return
    }
    if (last) settle(last)
    open = open.filter(
      ({ name }) => entry.name.startsWith(name) && (entry.name[name.length] as string) <= '/',
    )
    if (open.length === 0) {
      for (const named of held) settled.push(named)
      held = []
    }
    held.push({ name: entry.name, entry, others: [] })
  }
  for await (const run of runs) {
    run.forEach(take)
    yield settled.splice(0)
  }
  if (held.length > 0) settle(held.at(-1) as Named)
  yield held
}

/** A name as a relative path that leads nowhere but down. A folder keeps its final slash. */
export function insideOnly(name: string): string {
  const segments = name.split('/').filter((segment) => segment !== '' && segment !== '.')
  const path = segments.map((segment) => (segment === '..' ? '__' : segment)).join('/')
  return name.endsWith('/') ? path && `${path}/` : path || '_'
}

/** A folder's name as what its files' names start with. */
export function asPrefix(folder: string): string {
  return folder.replace(/\/*$/, '/').replace(/^\/$/, '')
}
