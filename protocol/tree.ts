/** A folder as a sorted listing. */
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
  /** Rises with each version that is begun or finished, whatever the clock says. Files from before sequences have none. */
  sequence?: number
  state: FileState
  /** Set on a `failed` file that was once finished. */
  damaged?: true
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
  /** On the first page: how many stored files have lost their records, and so could belong to any folder. */
  nameless?: number
  /** On the first page: the server's time. A server that keeps no history leaves it out. */
  now?: number
  /** On the first page: finished files expire on this server. */
  expires?: true
  /** What whoever takes these files should know, such as that a guest has not sent all of theirs. */
  warnings?: string[]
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

export function isWhole({ state }: Pick<TreeEntry, 'state'>): boolean {
  return state === 'ready' || state === 'verifying'
}

/** A listing in pieces. Awaiting each entry by itself would cost more than the work on it. */
export type Paged<Entry> = AsyncIterable<Entry[]>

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
