import { forEachLimited } from '../../platform/concurrency.js'
import { mapInTurns, yieldIfLong } from '../../platform/cooperate.js'
import { Problem } from '../../protocol/problems.js'
import type { FolderPage } from '../../protocol/record.js'
import { visibleTo } from '../access/caller.js'
import { childrenOf, type ReadEntries } from '../browse/level.js'
import { type Level, runsOf } from '../browse/levels.js'
import { pageOf } from '../browse/order.js'
import type { Exchange } from '../http/exchange.js'
import { limitIn, queryText } from '../http/parameters.js'
import { sendFiles } from '../http/respond.js'
import type { Services } from '../services.js'
import { Listing } from '../shares/listing.js'
import { standingUnder } from '../shares/standing.js'
import { recordFor } from '../uploads/record.js'

const MOST_SHOWN = 200

/** One level of the caller's files, or of what a link shares, for a person to look through. */
export async function showFolder(
  { ctx, caller }: Exchange,
  { store, settings, submissions, levels }: Services,
): Promise<void> {
  const prefix = queryText(ctx, 'prefix') ?? ''
  if (caller.link && !caller.link.tree) throw new Problem('forbidden', 'This link only downloads one file.')
  const listing = caller.link && new Listing(store.registry, caller.link)
  const finder = submissions.unfinishedFinder()
  const key = JSON.stringify([prefix, caller.user, caller.link?.id, visibleTo(caller)])
  const asked = queryText(ctx, 'cursor')
  const kept = asked === undefined ? undefined : levels.find(key)
  const level: Level = kept ?? { prefix, runs: [], unfinished: new Set() }
  const { unfinished } = level
  const read: ReadEntries = async (after, limit) => {
    if (listing) return standingUnder(store, listing, prefix, after?.name, limit)
    const entries = await store.summaries({ ...visibleTo(caller), prefix, after, order: 'name', limit })
    for (const entry of entries)
      if (entry.invitation && (await finder.has(entry)))
        unfinished.add(entry.name.slice(0, entry.name.indexOf('/', prefix.length) + 1))
    return entries
  }
  const runs = kept ? runsOf(kept) : levels.keeping(key, level, childrenOf(read, prefix, caller.user))
  const { children, cursor } = await pageOf(runs, {
    order: queryText(ctx, 'order') ?? 'name',
    cursor: asked,
    limit: Math.min(MOST_SHOWN, limitIn(ctx)),
  })
  const files: (FolderPage['files'][number] | undefined)[] = []
  await forEachLimited(children.entries(), 8, async ([index, { name, id, createdAt, count }]) => {
    await yieldIfLong()
    const upload = id && (await store.get(id))
    if (!upload || upload.createdAt !== createdAt || (upload.retired && !caller.when)) return
    files[index] = { ...recordFor(caller, upload, settings, name), name, versions: count }
  })
  const folders = children
    .filter(({ id }) => !id)
    .map(({ name, count, size, createdAt, damaged, isLarger }) => ({
      name,
      files: count,
      size,
      createdAt: new Date(createdAt).toISOString(),
      damagedFiles: damaged,
      isLarger,
      isUnfinished: unfinished.has(name) || undefined,
    }))
  const shown = files.filter((file) => file !== undefined)
  sendFiles(ctx, await mapInTurns(shown, (file) => JSON.stringify(file)), { folders, cursor })
}
