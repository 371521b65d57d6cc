/** What is directly in a folder, out of a listing by name of everything below it. */
import { outranks } from '../../protocol/names.js'
import type { TreeEntry } from '../../protocol/tree.js'
import { LIMITS } from '../../protocol/wire.js'
import type { ListPosition } from '../../storage/store.js'

/** Counting stops here, in one folder and in all, so that the top of a huge tree is listed as soon as a small one's. */
const MOST_COUNTED = { inFolder: 10_000, inAll: 50_000 }
const SHORT_READ = 20
/** No name has it, and it sorts after every other character. */
const PAST_ALL = '\u{10ffff}'

/** Fewer than `limit` only at the end. */
export type ReadEntries = (after: ListPosition | undefined, limit: number) => Promise<TreeEntry[]>

export interface Child {
  name: string
  size: number
  createdAt: number
  /** A file's versions, or the names below a folder. */
  count: number
  /** Of the version that a file's name means. A folder has none. */
  id?: string
  /** How many of the names below a folder mean a damaged version. */
  damaged?: number
  isLarger?: true
}

export async function* childrenOf(
  read: ReadEntries,
  prefix: string,
  user: string | null,
): AsyncGenerator<Child[]> {
  let open: Child | undefined
  /** What the last name means, as far as its versions have been read. */
  let meant: TreeEntry | undefined
  let counted = 0
  for (let after: ListPosition | undefined, isMore = true; isMore; ) {
    const isPastCountLimit = counted >= MOST_COUNTED.inAll
    const limit = isPastCountLimit && !open ? SHORT_READ : LIMITS.pageSize
    const entries = await read(after, limit)
    const done: Child[] = []
    for (const entry of entries) {
      const { size, createdAt, kind } = entry
      if (entry.name === prefix && kind) continue
      const end = entry.name.indexOf('/', prefix.length) + 1
      const name = end > 0 ? entry.name.slice(0, end) : entry.name
      if (open?.name !== name) {
        if (open) done.push(open)
        open = { name, size: 0, createdAt: 0, count: 0 }
      }
      if (end === 0) {
        open.count++
        if (open.id && !outranks(entry, meant as TreeEntry, user)) continue
        Object.assign(open, { id: entry.id, size, createdAt })
        meant = entry
        continue
      }
      counted++
      open.createdAt = Math.max(open.createdAt, createdAt)
      const rival = meant?.name === entry.name ? meant : undefined
      if (rival && !outranks(entry, rival, user)) continue
      if (rival) count(open, rival, -1)
      count(open, entry, 1)
      meant = entry
    }
    after = entries.at(-1)
    isMore = entries.length === limit
    if (isMore && open && !open.id && (isPastCountLimit || open.count >= MOST_COUNTED.inFolder)) {
      done.push({ ...open, isLarger: true })
      after = { name: open.name + PAST_ALL, createdAt: 0, id: '0' }
      open = undefined
    }
    yield done
  }
  if (open) yield [open]
}

function count(folder: Child, { kind, size, damaged }: TreeEntry, sign: 1 | -1): void {
  if (kind) return
  folder.count += sign
  folder.size += sign * size
  if (damaged) folder.damaged = (folder.damaged ?? 0) + sign || undefined
}
