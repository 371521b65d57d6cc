/** What has become of a share's files since it was made. */
import { forEachLimited } from '../../platform/concurrency.js'
import type { TreeEntry } from '../../protocol/tree.js'
import { LIMITS } from '../../protocol/wire.js'
import type { Store } from '../../storage/store.js'
import { isReadOnly, type Summary, summaryOf } from '../../storage/upload.js'
import type { Listing } from './listing.js'

/** For each of a page's entries its file, or undefined if that is deleted or damaged. */
export async function filesOf(
  store: Store,
  listing: Listing,
  entries: Pick<TreeEntry, 'id' | 'name' | 'createdAt'>[],
): Promise<(Summary | undefined)[]> {
  const [first] = entries
  if (!first) return []
  // One look at the index finds nearly all. Only the others need their records read.
  const after = { name: listing.nameAt(first.name), sequence: Number.MAX_SAFE_INTEGER, createdAt: 0, id: '0' }
  const limit = Math.min(LIMITS.treePageSize, 2 * entries.length)
  const nearby = new Map(
    (await store.summaries({ order: 'name', after, limit })).map((file) => [file.id, file]),
  )
  const files: (Summary | undefined)[] = []
  await forEachLimited(entries.entries(), 8, async ([index, { id, createdAt }]) => {
    const upload = nearby.has(id) ? undefined : await store.get(id)
    const file = upload ? summaryOf(upload) : nearby.get(id)
    files[index] =
      file?.createdAt === createdAt && !file.retired && file.state !== 'failed' ? file : undefined
  })
  return files
}

/** When the one of its files that expires first was last sent. */
export async function oldestActivityIn(store: Store, listing: Listing): Promise<number> {
  let oldest = Number.POSITIVE_INFINITY
  for (const index of listing.tree.pages.keys())
    for (const file of await filesOf(store, listing, await listing.page(index)))
      if (file && !isReadOnly(file)) oldest = Math.min(oldest, file.activeAt)
  return oldest
}

/** Like `Listing.entriesUnder`, without the files that are gone. */
export async function remainingUnder(
  store: Store,
  listing: Listing,
  prefix: string,
  after: string | undefined,
  limit: number,
): Promise<TreeEntry[]> {
  const found: TreeEntry[] = []
  for (let last = after; found.length < limit; ) {
    const entries = await listing.entriesUnder(prefix, last, limit - found.length)
    if (entries.length === 0) break
    const files = await filesOf(store, listing, entries)
    found.push(...entries.filter((_, index) => files[index]))
    last = entries.at(-1)?.name
  }
  return found
}
