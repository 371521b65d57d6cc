import { packWhole } from '../../packing/pack.js'
import { Semaphore } from '../../platform/concurrency.js'
import { hasHoles } from '../../platform/sparse.js'
import { freeBehind, freeChunks } from '../../platform/tuning/free-chunks.js'
import { BATCH_CONTENT_TYPE, NOT_IN_BATCH } from '../../protocol/batch.js'
import { tooManyBatches } from '../../protocol/problems.js'
import { HEADER, LIMITS, MiB, type Span } from '../../protocol/wire.js'
import { maySee } from '../access/caller.js'
import { Budget } from '../fairness/budget.js'
import type { Exchange } from '../http/exchange.js'
import { packWishOf } from '../http/packed.js'
import { readIds } from '../http/parameters.js'
import { channelOf, isHttp2 } from '../http/request.js'
import { startTiming } from '../http/respond.js'
import type { Services } from '../services.js'
import { listingOf } from '../shares/listing.js'
import { respondBy } from './send.js'
import { visitRecorderFor } from './visit-recorder.js'

/** An answer is held in memory until its client has taken it. This is for all of them. */
const budget = new Budget(96 * MiB, LIMITS.batchBytes)
/** Each of these may turn out to hold a whole batch. */
const READS_AT_ONCE = 4
const STEP = MiB / 16

export const batchReads: Semaphore = new Semaphore(READS_AT_ONCE)

/** Many small files in one answer. One that the caller may not see is left out exactly like one that is gone. */
export async function downloadBatch(exchange: Exchange, services: Services): Promise<void> {
  const { ctx, caller, party } = exchange
  const { store, monitor } = services
  const ids = await readIds(ctx)
  const listing = listingOf(store.registry, caller.link)
  /** Where its files lie among all that a link shares. */
  const spans: Span[] = []
  const startedAt = performance.now()
  const tellTiming = startTiming(ctx)
  const body = await batchReads.run(async () => {
    // Nothing is read that could not be kept.
    const trial = budget.open(party)
    if (!trial.take(LIMITS.batchBytes)) throw tooManyBatches()
    trial.release()
    const pieces: Buffer[] = []
    for (const file of await store.readMany(ids)) {
      const listed = file && (await listing?.find(file.upload))
      const content = file && (listing ? listed : maySee(caller, file.upload)) ? file.content : undefined
      const start = listed?.offset ?? 0
      if (content && !file?.upload.kind) spans.push({ start, end: start + content.length })
      const length = Buffer.allocUnsafe(4)
      length.writeUInt32BE(content?.length ?? NOT_IN_BATCH)
      pieces.push(length, ...(content ? [content] : []))
      monitor.totals.download += content?.length ?? 0
    }
    const whole = Buffer.concat(pieces)
    freeBehind(pieces)
    const wish = packWishOf(ctx)
    if (!wish || (wish.compress === 'off' && !hasHoles(whole))) return whole
    ctx.set(HEADER.packed, String(whole.length))
    return packWhole(whole, wish.compress)
  }, party.name)
  if (channelOf(ctx.req).destroyed) return
  const claim = budget.open(party, () => channelOf(ctx.req).destroy())
  if (!claim.take(body.length)) throw tooManyBatches()
  ctx.res.once('close', () => {
    claim.release()
    if (ctx.res.writableFinished && spans.length > 0) {
      const last = spans.at(-1) as Span
      const what = { kind: listing ? 'files' : 'file', size: listing?.tree.size ?? last.end } as const
      const recorder = visitRecorderFor(exchange, services, what, last.end)
      for (const span of spans) recorder?.sent(span)
      recorder?.end()
    }
    if (ctx.res.writableFinished && !isHttp2(ctx.req)) freeChunks([body])
  })
  ctx.set({ 'content-type': BATCH_CONTENT_TYPE, 'cache-control': 'no-store, no-transform' })
  tellTiming(startedAt)
  ctx.status = 200
  ctx.length = body.length
  await respondBy(ctx, async (write) => {
    // In steps, so that a slow receiver is seen to move.
    for (let start = 0; start < body.length; start += STEP) {
      claim.moved(STEP)
      await write(body.subarray(start, start + STEP))
    }
  })
}
