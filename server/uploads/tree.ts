import type { TreeEntry } from '../../protocol/tree.js'
import { LIMITS } from '../../protocol/wire.js'
import type { ListPosition, ListQuery, Store } from '../../storage/store.js'
import type { Summary } from '../../storage/upload.js'
import type { Caller } from '../access/caller.js'

type Whose = Pick<ListQuery, 'owner' | 'withPublished' | 'when'>

export async function hasFilesUnder(store: Store, { user, when }: Caller, prefix: string): Promise<boolean> {
  return (await store.summaries({ owner: user, when, prefix, order: 'name', limit: 1 })).length > 0
}

export function summariesUnder(store: Store, whose: Whose, prefix: string): AsyncGenerator<Summary[]> {
  return pagesOf(store, { ...whose, prefix }, LIMITS.pageSize)
}

/** All that a query selects, by name. */
export async function* pagesOf(
  store: Store,
  query: Omit<ListQuery, 'order' | 'limit'>,
  limit: number,
): AsyncGenerator<Summary[]> {
  for (let after: ListPosition | undefined, isMore = true; isMore; ) {
    const page = await store.summaries({ ...query, order: 'name', limit, after })
    after = page.at(-1)
    isMore = page.length === limit
    yield page
  }
}

/** For a client that `overlooksDamage`. It takes this for the newest version, finds it unlike its own, and fails to read it. */
export function asUnverified<File extends Pick<TreeEntry, 'state' | 'sha256' | 'damaged'>>(file: File): File {
  return file.damaged ? { ...file, state: 'verifying', sha256: null } : file
}

/** A store's summary may have more fields than clients are to see. */
export function treeEntryOf(summary: TreeEntry): TreeEntry {
  return {
    id: summary.id,
    name: summary.name,
    size: summary.size,
    createdAt: summary.createdAt,
    sequence: summary.sequence,
    state: summary.state,
    damaged: summary.damaged,
    sha256: summary.sha256,
    owner: summary.owner,
    invitation: summary.invitation,
    kind: summary.kind,
    executable: summary.executable,
    modified: summary.modified,
    published: summary.published,
  }
}
