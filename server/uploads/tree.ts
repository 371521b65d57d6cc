import type { TreeEntry } from '../../protocol/tree.js'
import { LIMITS } from '../../protocol/wire.js'
import type { ListPosition, ListQuery, Store } from '../../storage/store.js'
import type { Summary } from '../../storage/upload.js'

export async function hasFilesUnder(store: Store, owner: string | null, prefix: string): Promise<boolean> {
  return (await store.summaries({ owner, prefix, order: 'name', limit: 1 })).length > 0
}

export async function* summariesUnder(
  store: Store,
  whose: Pick<ListQuery, 'owner' | 'withPublished'>,
  prefix: string,
): AsyncGenerator<Summary[]> {
  for (let after: ListPosition | undefined, isMore = true; isMore; ) {
    const page = await store.summaries({ ...whose, prefix, order: 'name', limit: LIMITS.pageSize, after })
    yield page
    after = page.at(-1)
    isMore = page.length === LIMITS.pageSize
  }
}

/** A store's summary may have more fields than clients are to see. */
export function treeEntryOf(summary: TreeEntry): TreeEntry {
  const {
    id,
    name,
    size,
    createdAt,
    state,
    sha256,
    owner,
    invitation,
    kind,
    executable,
    modified,
    published,
  } = summary
  return {
    id,
    name,
    size,
    createdAt,
    state,
    sha256,
    owner,
    invitation,
    kind,
    executable,
    modified,
    published,
  }
}
