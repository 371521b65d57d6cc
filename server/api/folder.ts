import { forEachLimited } from '../../platform/concurrency.js'
import { mapInTurns, yieldIfLong } from '../../platform/cooperate.js'
import { Problem } from '../../protocol/problems.js'
import type { FolderPage } from '../../protocol/record.js'
import { isReadOnly } from '../../storage/upload.js'
import { visibleTo } from '../access/caller.js'
import { type Child, childrenOf, type ReadEntries } from '../browse/level.js'
import { type Level, runsOf } from '../browse/levels.js'
import { pageOf } from '../browse/order.js'
import type { Exchange } from '../http/exchange.js'
import { limitIn, queryText } from '../http/parameters.js'
import { sendFiles } from '../http/respond.js'
import type { Services } from '../services.js'
import { Listing } from '../shares/listing.js'
import { remainingUnder } from '../shares/remaining.js'
import { recordFor } from '../uploads/record.js'

const MOST_SHOWN = 200

/** One level of the caller's files, or of what a link shares, for a person to look through. */
export async function showFolder(exchange: Exchange, services: Services): Promise<void> {
  const { ctx, caller } = exchange
  const prefix = queryText(ctx, 'prefix') ?? ''
  if (caller.link && !caller.link.tree) throw new Problem('forbidden', 'This link only downloads one file.')
  const view = JSON.stringify([prefix, caller.user, caller.link?.id, visibleTo(caller)])
  const kept = queryText(ctx, 'cursor') === undefined ? undefined : services.levels.find(view)
  let page = kept && (await pageIn(exchange, services, kept, runsOf(kept)))
  // Nothing tells of a change to a published folder, so a file that is gone is the sign to read it again.
  if (!page?.isWhole) {
    const level: Level = { prefix, runs: [], unfinished: new Set(), isCommon: !caller.link }
    const children = childrenOf(readerOf(exchange, services, level), prefix, caller.user)
    page = await pageIn(exchange, services, level, services.levels.keeping(view, level, children))
  }
  const { files, folders, cursor } = page
  sendFiles(ctx, await mapInTurns(files, (file) => JSON.stringify(file)), { folders, cursor })
}

/** It notes in `level` what it learns on the way. */
function readerOf({ caller }: Exchange, { store, submissions }: Services, level: Level): ReadEntries {
  const { prefix } = level
  const listing = caller.link && new Listing(store.registry, caller.link)
  const finder = submissions.unfinishedFinder()
  return async (after, limit) => {
    if (listing) return remainingUnder(store, listing, prefix, after?.name, limit)
    const entries = await store.summaries({ ...visibleTo(caller), prefix, after, order: 'name', limit })
    level.isCommon &&= entries.every(isReadOnly) && (after !== undefined || entries.length > 0)
    for (const entry of entries)
      if (entry.invitation && (await finder.has(entry)))
        level.unfinished.add(entry.name.slice(0, entry.name.indexOf('/', prefix.length) + 1))
    return entries
  }
}

/** `isWhole` unless some of its files have gone since `runs` were read. */
async function pageIn(
  { ctx, caller }: Exchange,
  { store, settings }: Services,
  level: Level,
  runs: AsyncIterable<Child[]>,
): Promise<FolderPage & { isWhole: boolean }> {
  const { children, cursor } = await pageOf(runs, {
    order: queryText(ctx, 'order') ?? 'name',
    cursor: queryText(ctx, 'cursor'),
    limit: Math.min(MOST_SHOWN, limitIn(ctx)),
  })
  const found: (FolderPage['files'][number] | undefined)[] = []
  await forEachLimited(children.entries(), 8, async ([index, { name, id, createdAt, count }]) => {
    await yieldIfLong()
    const upload = id && (await store.get(id))
    if (!upload || upload.createdAt !== createdAt || (upload.retired && !caller.when)) return
    found[index] = { ...recordFor(caller, upload, settings, name), name, versions: count }
  })
  const files = found.filter((file) => file !== undefined)
  const folders = children
    .filter(({ id }) => !id)
    .map(({ name, count, size, createdAt, damaged, isLarger }) => ({
      name,
      files: count,
      size,
      createdAt: new Date(createdAt).toISOString(),
      damagedFiles: damaged,
      isLarger,
      isUnfinished: level.unfinished.has(name) || undefined,
    }))
  return { folders, files, cursor, isWhole: files.length + folders.length === children.length }
}
