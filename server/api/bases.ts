/** What a sender needs in order to leave out bytes that the server has, and a downloader to leave out its own. */
import { cutPage, encodeChunks, GRAINS } from '../../packing/chunker.js'
import type { BaseAnswer } from '../../protocol/delta.js'
import { Problem } from '../../protocol/problems.js'
import { isUnhashed, stateOf, type Upload } from '../../storage/upload.js'
import type { Exchange } from '../http/exchange.js'
import { countIn, queryText, readJson } from '../http/parameters.js'
import { sendJson, setContentDigest } from '../http/respond.js'
import type { Services } from '../services.js'
import { findByName } from '../uploads/names.js'
import { checkUsable, notFinished } from '../uploads/refusals.js'
import { findTwin, mayHaveTwin } from '../uploads/twins.js'

export async function findBases({ ctx, caller }: Exchange, { store }: Services): Promise<void> {
  const { name, size, samples, sha256 } = await readJson(ctx)
  if (name !== undefined && typeof name !== 'string')
    throw new Problem('bad_request', 'name must be a string.')
  const isSampled =
    Array.isArray(samples) && typeof size === 'number' && Number.isSafeInteger(size) && size > 0
  if (samples !== undefined && !isSampled)
    throw new Problem('bad_request', 'samples must be a list, and come with a size.')
  if (sha256 !== undefined && (typeof sha256 !== 'string' || !/^[0-9a-f]{64}$/.test(sha256)))
    throw new Problem('bad_request', 'sha256 must be in lower-case hex.')
  const [named, twin, isLikely] = await Promise.all([
    name === undefined ? undefined : findByName(store, caller, name),
    sha256 === undefined ? undefined : findTwin(store, caller.user, sha256),
    isSampled && mayHaveTwin(store, caller.user, size, samples),
  ])
  const version = named && stateOf(named) === 'ready' ? { id: named.id, size: named.offset } : undefined
  sendJson(ctx, {
    version,
    twin: (version && named?.sha256 === sha256 ? version : twin)?.id,
    mayHaveTwin: isLikely,
  } satisfies BaseAnswer)
}

/** A page is cut from the bytes as they are now, so no list is kept that could outlive them. */
export async function showChunks({ ctx }: Exchange, { store }: Services, upload: Upload): Promise<void> {
  checkUsable(upload)
  if (!upload.sha256 && !isUnhashed(upload)) throw notFinished(upload)
  const [from = 0, grain = 0] = ['from', 'grain'].map((name) => countIn(queryText(ctx, name), name))
  if (grain < GRAINS.least || grain > GRAINS.most || (grain & (grain - 1)) !== 0)
    throw new Problem('bad_request', `grain must be a power of two, from ${GRAINS.least} to ${GRAINS.most}.`)
  const reader = await store.openReader(upload)
  const page = { from, size: upload.offset, grain }
  const body = encodeChunks(
    await cutPage((...span) => reader.read(...span), page).finally(() => reader.close()),
  )
  ctx.set({ 'content-type': 'application/octet-stream', 'cache-control': 'no-store' })
  setContentDigest(ctx, body)
  ctx.body = body
}
