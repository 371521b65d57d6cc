import { forEachLimited } from '../../platform/concurrency.js'
import { yieldIfLong } from '../../platform/cooperate.js'
import { meantAmong } from '../../protocol/names.js'
import { Problem, unlessNotFound } from '../../protocol/problems.js'
import { MiB } from '../../protocol/wire.js'
import type { ListPosition } from '../../storage/store.js'
import { nameOf, stateOf, summaryOf, type Upload } from '../../storage/upload.js'
import { mayKnowOf, maySee, visibleTo } from '../access/caller.js'
import { isLinkId } from '../access/links.js'
import type { Exchange } from '../http/exchange.js'
import { badCursor, countIn, limitIn, queryText, readIds, readJson } from '../http/parameters.js'
import { sendFiles, sendJson } from '../http/respond.js'
import type { Services } from '../services.js'
import { listingOf } from '../shares/listing.js'
import { versionsBeside } from '../uploads/names.js'
import { recordFor, recordOf } from '../uploads/record.js'
import { renew } from '../uploads/renewal.js'
import { asUnverified } from '../uploads/tree.js'

/** A page of records with much metadata ends early. */
const PAGE_BYTES = 4 * MiB

export async function listFiles(
  { ctx, caller, overlooksDamage }: Exchange,
  { store, settings }: Services,
): Promise<void> {
  const limit = limitIn(ctx)
  const order = queryText(ctx, 'order') ?? 'name'
  if (order !== 'name' && order !== 'newest')
    throw new Problem('bad_request', 'order must be "name" or "newest".')
  const uploads = await store.list({
    ...visibleTo(caller),
    prefix: queryText(ctx, 'prefix'),
    name: queryText(ctx, 'name'),
    invitation: invitationIn(queryText(ctx, 'invitation')),
    search: queryText(ctx, 'search'),
    after: positionIn(queryText(ctx, 'cursor')),
    order,
    limit: limit + 1,
  })
  const files: string[] = []
  let length = 0
  for (const upload of uploads) {
    if (files.length === limit || length >= PAGE_BYTES) break
    await yieldIfLong()
    const record = recordOf(upload, settings)
    files.push(JSON.stringify(overlooksDamage && queryText(ctx, 'name') ? asUnverified(record) : record))
    length += files.at(-1)?.length ?? 0
  }
  const last = uploads.length > files.length ? uploads[files.length - 1] : undefined
  sendFiles(ctx, files, { cursor: last ? cursorAt({ ...last, name: nameOf(last) }) : null })
}

export function invitationIn(id: string | undefined): string | undefined {
  if (id === undefined || isLinkId(id)) return id
  throw new Problem('bad_request', "invitation must be a link's id.")
}

export function cursorAt({ name, createdAt, id, sequence }: ListPosition): string {
  return Buffer.from(JSON.stringify([name, createdAt, id, sequence ?? 0])).toString('base64url')
}

export function positionIn(cursor: string | undefined): ListPosition | undefined {
  if (cursor === undefined) return undefined
  try {
    const [name, createdAt, id, sequence = 0] = JSON.parse(Buffer.from(cursor, 'base64url').toString())
    if (
      typeof name === 'string' &&
      [createdAt, sequence].every(Number.isSafeInteger) &&
      /^\P{Cc}+$/u.test(id)
    )
      return { name, createdAt, id, sequence }
  } catch {
    // Refused below, like any other text that is not one of our cursors.
  }
  throw badCursor()
}

/** With `wait`, in seconds, it answers when the file is ready or has failed, or has grown past `beyond`. */
export async function showFile(
  { ctx, caller }: Exchange,
  { watcher, finisher, settings, store }: Services,
  seen: Upload,
): Promise<void> {
  const wait = 1000 * (countIn(queryText(ctx, 'wait'), 'wait') ?? 0)
  const beyond = countIn(queryText(ctx, 'beyond'), 'beyond') ?? Number.POSITIVE_INFINITY
  const isEnough = (upload: Upload): boolean =>
    ['ready', 'failed'].includes(stateOf(upload)) || upload.offset > beyond
  if (wait > 0) store.onDemand?.start(seen)
  const upload = wait > 0 && !isEnough(seen) ? await watcher.until(seen.id, isEnough, wait) : seen
  if (wait > 0) finisher.checkNotStuck(upload)
  const shared = await listingOf(store.registry, caller.link)?.find(upload)
  sendJson(ctx, recordFor(caller, upload, settings, shared?.entry.name))
}

export async function changeFile(
  exchange: Exchange,
  { uploads, settings }: Services,
  seen: Upload,
): Promise<void> {
  const { executable } = await readJson(exchange.ctx)
  if (typeof executable !== 'boolean') throw new Problem('bad_request', 'executable must be true or false.')
  sendJson(exchange.ctx, recordOf(await uploads.setExecutable(exchange.sender(), seen, executable), settings))
}

/** Tells a sender which of its files are still here, and still the newest that it has sent under their names. */
export async function findCurrent({ ctx, caller }: Exchange, { store }: Services): Promise<void> {
  const current: string[] = []
  await forEachLimited(await readIds(ctx), 8, async (id) => {
    const upload = await store.get(id)
    if (!upload || !maySee(caller, upload) || stateOf(upload) !== 'ready') return
    const meant = await meantAmong(versionsBeside(store, summaryOf(upload)), upload.owner)
    if (meant?.id === id) current.push(id)
  })
  sendJson(ctx, { current })
}

/** For files that a sender has found to be here, and so does not send again. Answers with those that have gone meanwhile. */
export async function renewFiles({ ctx, caller }: Exchange, { store, settings }: Services): Promise<void> {
  const gone: string[] = []
  await forEachLimited(await readIds(ctx), 16, async (id) => {
    const upload = await store.get(id)
    if (!upload || !mayKnowOf(caller, upload) || !(await renew(store, settings.expireFinished, upload)))
      gone.push(id)
  })
  sendJson(ctx, { gone, expiredBefore: settings.expireFinished && Date.now() - settings.expireFinished })
}

/** Deletes many at once. A file that is gone, or somebody else's, is passed over, so this is safe to repeat. */
export async function removeFiles(exchange: Exchange, { store, uploads }: Services): Promise<void> {
  const sender = exchange.sender()
  const fileIds: string[] = []
  exchange.action = { action: 'files-deleted', fileIds }
  await forEachLimited(await readIds(exchange.ctx), 32, async (id) => {
    const upload = await store.get(id)
    if (!upload || !maySee(exchange.caller, upload)) return
    await uploads.remove(sender, upload).then(() => fileIds.push(id), unlessNotFound)
  })
  exchange.ctx.status = 204
}
