import { forEachLimited } from '../../platform/concurrency.js'
import { isProblem, Problem } from '../../protocol/problems.js'
import type { FilePage } from '../../protocol/record.js'
import { LIMITS, MiB } from '../../protocol/wire.js'
import type { ListPosition } from '../../storage/store.js'
import { nameOf, stateOf, type Upload } from '../../storage/upload.js'
import { maySee, visibleOwner } from '../access/caller.js'
import type { Exchange } from '../http/exchange.js'
import { countIn, queryText, readIds, readJson, sendJson } from '../http/respond.js'
import type { Services } from '../services.js'
import { recordOf } from '../uploads/record.js'

const PAGE_SIZE = 100
/** A page of records with much metadata ends early. */
const PAGE_BYTES = 4 * MiB

export async function listFiles({ ctx, caller }: Exchange, { store, settings }: Services): Promise<void> {
  const limit = Math.min(countIn(queryText(ctx, 'limit'), 'limit') ?? PAGE_SIZE, LIMITS.pageSize)
  if (limit === 0) throw new Problem('bad_request', 'limit must be at least 1.')
  const order = queryText(ctx, 'order') ?? 'name'
  if (order !== 'name' && order !== 'newest')
    throw new Problem('bad_request', 'order must be "name" or "newest".')
  const uploads = await store.list({
    owner: visibleOwner(caller),
    prefix: queryText(ctx, 'prefix'),
    name: queryText(ctx, 'name'),
    search: queryText(ctx, 'search'),
    after: positionIn(queryText(ctx, 'cursor')),
    order,
    limit: limit + 1,
  })
  let bytes = 0
  const shown = uploads.slice(0, limit).filter(({ metadata }) => {
    const fits = bytes < PAGE_BYTES
    bytes += JSON.stringify(metadata).length
    return fits
  })
  const last = uploads.length > shown.length ? shown.at(-1) : undefined
  const page: FilePage = {
    files: shown.map((upload) => recordOf(upload, settings)),
    cursor: last ? cursorAt({ ...last, name: nameOf(last) }) : null,
  }
  sendJson(ctx, page)
}

export function cursorAt({ name, createdAt, id }: ListPosition): string {
  return Buffer.from(JSON.stringify([name, createdAt, id])).toString('base64url')
}

export function positionIn(cursor: string | undefined): ListPosition | undefined {
  if (cursor === undefined) return undefined
  try {
    const [name, createdAt, id] = JSON.parse(Buffer.from(cursor, 'base64url').toString())
    if (typeof name === 'string' && Number.isSafeInteger(createdAt) && /^\P{Cc}+$/u.test(id))
      return { name, createdAt, id }
  } catch {
    // Refused below, like any other text that is not one of our cursors.
  }
  throw new Problem('bad_request', 'cursor must be the one that the previous page gave.')
}

/** With `wait`, in seconds, it answers when the file is ready or has failed, or has grown past `beyond`. */
export async function showFile(
  { ctx, caller }: Exchange,
  { watcher, lifecycle, settings }: Services,
  seen: Upload,
): Promise<void> {
  const wait = 1000 * (countIn(queryText(ctx, 'wait'), 'wait') ?? 0)
  const beyond = countIn(queryText(ctx, 'beyond'), 'beyond') ?? Number.POSITIVE_INFINITY
  const isEnough = (upload: Upload): boolean =>
    ['ready', 'failed'].includes(stateOf(upload)) || upload.offset > beyond
  const upload = wait > 0 && !isEnough(seen) ? await watcher.until(seen.id, isEnough, wait) : seen
  if (wait > 0) lifecycle.checkNotStuck(upload)
  const record = recordOf(upload, settings)
  sendJson(ctx, caller.link ? { ...record, owner: null } : record)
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

/** Deletes many at once. A file that is gone, or somebody else's, is passed over, so this is safe to repeat. */
export async function removeFiles(exchange: Exchange, { store, uploads }: Services): Promise<void> {
  const sender = exchange.sender()
  await forEachLimited(await readIds(exchange.ctx), 32, async (id) => {
    const upload = await store.get(id)
    if (!upload || !maySee(exchange.caller, upload)) return
    await uploads.remove(sender, upload).catch((error: unknown) => {
      if (!isProblem(error, 'not_found')) throw error
    })
  })
  exchange.ctx.status = 204
}
