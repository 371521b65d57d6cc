import { forEachLimited } from '../../platform/concurrency.js'
import { Problem } from '../../protocol/problems.js'
import type { FolderPage } from '../../protocol/record.js'
import { visibleTo } from '../access/caller.js'
import { childrenOf, type ReadEntries } from '../browse/level.js'
import { pageOf } from '../browse/order.js'
import type { Exchange } from '../http/exchange.js'
import { limitIn, queryText } from '../http/parameters.js'
import { sendJson } from '../http/respond.js'
import type { Services } from '../services.js'
import { Listing } from '../shares/listing.js'
import { standingUnder } from '../shares/standing.js'
import { recordFor } from '../uploads/record.js'

const MOST_SHOWN = 200

/** One level of the caller's files, or of what a link shares, for a person to look through. */
export async function showFolder(
  { ctx, caller }: Exchange,
  { store, settings, submissions }: Services,
): Promise<void> {
  const prefix = queryText(ctx, 'prefix') ?? ''
  if (caller.link && !caller.link.tree) throw new Problem('forbidden', 'This link only downloads one file.')
  const listing = caller.link && new Listing(store.registry, caller.link)
  const finder = submissions.unfinishedFinder()
  const unfinished = new Set<string>()
  const read: ReadEntries = async (after, limit) => {
    if (listing) return standingUnder(store, listing, prefix, after?.name, limit)
    const entries = await store.summaries({ ...visibleTo(caller), prefix, after, order: 'name', limit })
    for (const entry of entries)
      if (entry.invitation && (await finder.has(entry)))
        unfinished.add(entry.name.slice(0, entry.name.indexOf('/', prefix.length) + 1))
    return entries
  }
  const { children, cursor } = await pageOf(childrenOf(read, prefix, caller.user), {
    order: queryText(ctx, 'order') ?? 'name',
    cursor: queryText(ctx, 'cursor'),
    limit: Math.min(MOST_SHOWN, limitIn(ctx)),
  })
  const files: (FolderPage['files'][number] | undefined)[] = []
  await forEachLimited(children.entries(), 8, async ([index, { name, entry, count }]) => {
    const upload = entry && (await store.get(entry.id))
    if (!upload || upload.createdAt !== entry.createdAt || (upload.retired && !caller.when)) return
    files[index] = { ...recordFor(caller, upload, settings, name), name, versions: count }
  })
  const folders = children
    .filter(({ entry }) => !entry)
    .map(({ name, count, size, createdAt, damaged, isLarger }) => ({
      name,
      files: count,
      size,
      createdAt: new Date(createdAt).toISOString(),
      damagedFiles: damaged,
      isLarger,
      isUnfinished: unfinished.has(name) || undefined,
    }))
  sendJson(ctx, { folders, files: files.filter((file) => file !== undefined), cursor } satisfies FolderPage)
}
