import { submissionOf, warningOf } from '../../protocol/handover.js'
import { isFinished } from '../../protocol/names.js'
import { Problem } from '../../protocol/problems.js'
import type { TreePage } from '../../protocol/tree.js'
import { LIMITS, MiB } from '../../protocol/wire.js'
import { isReadOnly } from '../../storage/upload.js'
import { visibleTo } from '../access/caller.js'
import type { Exchange } from '../http/exchange.js'
import { badCursor, countIn, queryText, readJson, stringsIn } from '../http/parameters.js'
import { sendJson } from '../http/respond.js'
import { invitationOf } from '../invitations/submissions.js'
import type { Services } from '../services.js'
import { asTreeEntry, Listing } from '../shares/listing.js'
import { asUnverified, hasFilesUnder, treeEntryOf } from '../uploads/tree.js'
import { cursorAt, invitationIn, positionIn } from './files.js'

/** Of names, in one page. Usual names are far from it. */
const PAGE_CHARACTERS = 2 * MiB

/** Every version of everything under a prefix, or through a link what it shares. */
export async function listTree(
  { ctx, caller, overlooksDamage }: Exchange,
  services: Services,
): Promise<void> {
  const { store, settings, submissions } = services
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
  const submission = queryText(ctx, 'submission')
  const found = await store.summaries({
    ...visibleTo(caller),
    invitation: submission && invitationIn(invitationOf(submission)),
    prefix,
    after: positionIn(cursor),
    order: 'name',
    limit,
  })
  let length = 0
  const all = found.filter(({ name }) => {
    const fits = length < PAGE_CHARACTERS
    length += name.length
    return fits
  })
  const last = all.length < found.length ? all.at(-1) : all[limit - 1]
  const entries = submission
    ? all.filter((entry) => submissionOf(entry) === submission && isFinished(entry))
    : all
  const warnings = (await submissions.unfinishedFinder().among(entries)).map(warningOf)
  const page: TreePage = {
    entries: entries.map((entry) => treeEntryOf(overlooksDamage ? asUnverified(entry) : entry)),
    cursor: last ? cursorAt(last) : null,
    user: caller.user,
    warnings: warnings.length > 0 ? warnings : undefined,
  }
  if (!cursor) {
    page.now = now
    page.expires = settings.expireFinished > 0 || undefined
    page.nameless = (await store.countDamaged()).nameless || undefined
    page.hasOwn =
      entries.some((entry) => entry.owner === caller.user && !isReadOnly(entry)) ||
      (last !== undefined && !submission && (await hasFilesUnder(store, caller, prefix)))
  }
  sendJson(ctx, page)
}

/** A client's word that it is uploading these folders, or has stopped. */
export async function noteJob({ ctx, caller }: Exchange, { jobs }: Services): Promise<void> {
  const body = await readJson(ctx)
  const folders = stringsIn(body, 'folders').map((folder) => folder.slice(0, LIMITS.nameBytes / 4))
  await jobs.note(caller.user, folders, body.running === true)
  ctx.status = 204
}

async function sharedPage(listing: Listing, index: number): Promise<TreePage> {
  const { length } = listing.tree.pages
  if (index >= length) throw badCursor()
  const entries = (await listing.page(index)).map(asTreeEntry)
  return { entries, cursor: index + 1 < length ? String(index + 1) : null, user: null, hasOwn: true }
}
