/**
 * What a name means. A name may have many versions, from several senders. It means the caller's own before anybody
 * else's, and among those the one that was finished last. A damaged version keeps its place, so that nobody is handed an
 * older one unawares. The server's routes, the ZIP, the page and the command all decide by these functions.
 */
import { compareNames, isWhole, type Paged, type TreeEntry } from './tree.js'

export type Version = Pick<TreeEntry, 'id' | 'createdAt' | 'sequence'>

type Ranked = Pick<TreeEntry, 'owner' | 'invitation' | 'state' | 'published' | 'damaged'>

/** The versions of one name. */
export interface Named {
  name: string
  /** The one that the name means. */
  entry: TreeEntry
  /** Newest first. */
  others: TreeEntry[]
  /** The name was once a file and once a folder. This is the id of something on the side that won. */
  supersededBy?: string
  /** If a file won: its name, which this one lies under. */
  supersededAt?: string
}

/** Sorts versions. Those without a sequence are older than all that have one, and keep the order of their dates. */
export function newestFirst(a: Version, b: Version): number {
  return (b.sequence ?? 0) - (a.sequence ?? 0) || b.createdAt - a.createdAt || compareNames(b.id, a.id)
}

export function isNewer(one: Version, other: Version): boolean {
  return newestFirst(one, other) < 0
}

/** Its sender has been told that it arrived, whatever has become of it since. */
export function isFinished(file: Pick<TreeEntry, 'state' | 'damaged'>): boolean {
  return isWhole(file) || file.damaged === true
}

export function isOwn({ owner, invitation, published }: Ranked, user: string | null): boolean {
  return owner === user && !invitation && !published
}

/** Lowest first: one's own, then published ones, then those sent to one, then other users'; and in each group, finished ones. */
function rankOf(file: Ranked, user: string | null): number {
  const group = isOwn(file, user) ? 0 : file.published ? 1 : file.owner === user ? 2 : 3
  return 2 * group + (isFinished(file) ? 0 : 1)
}

/** Whether the name means `older` rather than `newer`. */
export function outranks(older: Ranked, newer: Ranked, user: string | null): boolean {
  return rankOf(older, user) < rankOf(newer, user)
}

/** The version that a name means, out of its versions newest first. It reads no further than it must. */
export async function meantAmong<File extends Ranked>(
  versions: AsyncIterable<File> | Iterable<File>,
  user: string | null,
): Promise<File | undefined> {
  let meant: File | undefined
  for await (const version of versions) {
    if (!meant || outranks(version, meant, user)) meant = version
    if (rankOf(meant, user) === 0) break
  }
  return meant
}

/** For a message about a damaged version: the sound ones among `older`, which a download takes by their ids. */
export function olderVersionsIn(older: Pick<TreeEntry, 'id' | 'state'>[]): string {
  const ids = older.filter(({ state }) => state === 'ready').map(({ id }) => id)
  const more = ids.length > 3 ? ` and ${ids.length - 3} more` : ''
  return ids.length > 0
    ? `Its older versions, newest first, have the ids ${ids.slice(0, 3).join(', ')}${more}.`
    : 'Its history lists any older version that is kept.'
}

/** Groups a listing by name. It holds back only what may yet turn out to be in a file's way. */
export async function* namesIn(pages: Paged<TreeEntry>, user: string | null): AsyncGenerator<Named[]> {
  const settled: Named[] = []
  let held: Named[] = []
  /** Files that later names may still lie under. */
  let open: Named[] = []
  const settle = (named: Named): void => {
    for (const above of open) {
      if (named.name[above.name.length] !== '/') continue
      const order =
        rankOf(above.entry, user) - rankOf(named.entry, user) || newestFirst(above.entry, named.entry)
      if (order < 0) Object.assign(named, { supersededBy: above.entry.id, supersededAt: above.name })
      else above.supersededBy = named.entry.id
    }
    if (!named.name.endsWith('/')) open.push(named)
  }
  const take = (entry: TreeEntry): void => {
    const last = held.at(-1)
    if (last?.name === entry.name) {
      if (outranks(entry, last.entry, user)) {
        last.others.unshift(last.entry)
        last.entry = entry
      } else last.others.push(entry)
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
  for await (const page of pages) {
    page.forEach(take)
    yield settled.splice(0)
  }
  if (held.length > 0) settle(held.at(-1) as Named)
  yield held
}
