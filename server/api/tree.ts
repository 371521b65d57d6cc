import { Problem } from '../../protocol/problems.js'
import type { TreePage } from '../../protocol/tree.js'
import { LIMITS } from '../../protocol/wire.js'
import { visibleTo } from '../access/caller.js'
import type { Exchange } from '../http/exchange.js'
import { badCursor, countIn, queryText } from '../http/parameters.js'
import { sendJson } from '../http/respond.js'
import type { Services } from '../services.js'
import { asTreeEntry, Listing } from '../shares/listing.js'
import { asUnverified, hasFilesUnder, treeEntryOf } from '../uploads/tree.js'
import { cursorAt, positionIn } from './files.js'

/** Every version of everything under a prefix, or through a link what it shares. */
export async function listTree(
  { ctx, caller, overlooksDamage }: Exchange,
  { store }: Services,
): Promise<void> {
  const [prefix = '', cursor] = [queryText(ctx, 'prefix'), queryText(ctx, 'cursor')]
  if (caller.link) {
    if (!caller.link.tree) throw new Problem('forbidden', 'This link only downloads one file.')
    return sendJson(
      ctx,
      await sharedPage(new Listing(store.registry, caller.link), countIn(cursor, 'cursor') ?? 0),
    )
  }
  const now = Date.now()
  const limit = LIMITS.treePageSize
  const entries = await store.summaries({
    ...visibleTo(caller),
    prefix,
    after: positionIn(cursor),
    order: 'name',
    limit,
  })
  const last = entries[limit - 1]
  const page: TreePage = {
    entries: entries.map((entry) => treeEntryOf(overlooksDamage ? asUnverified(entry) : entry)),
    cursor: last ? cursorAt(last) : null,
    user: caller.user,
  }
  if (!cursor) {
    page.now = now
    page.nameless = (await store.countDamaged()).nameless || undefined
    page.hasOwn =
      entries.some((entry) => entry.owner === caller.user && !entry.published) ||
      (last !== undefined && (await hasFilesUnder(store, caller, prefix)))
  }
  sendJson(ctx, page)
}

async function sharedPage(listing: Listing, index: number): Promise<TreePage> {
  const { length } = listing.tree.pages
  if (index >= length) throw badCursor()
  const entries = (await listing.page(index)).map(asTreeEntry)
  return { entries, cursor: index + 1 < length ? String(index + 1) : null, user: null, hasOwn: true }
}
