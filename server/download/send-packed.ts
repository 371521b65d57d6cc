/** Spans of a file as frames, one span after another, for our own client. */

import { isPromising } from '../../packing/compression.js'
import { pack } from '../../packing/pack.js'
import { isAllZeros } from '../../platform/sparse.js'
import { freeChunks } from '../../platform/tuning/free-chunks.js'
import { HEADER, PACKED_CONTENT_TYPE, type Span } from '../../protocol/wire.js'
import type { Reader } from '../../storage/store.js'
import type { Exchange } from '../http/exchange.js'
import type { PackWish } from '../http/packed.js'
import { channelOf } from '../http/request.js'
import type { Tracker } from '../monitoring/transfers.js'
import { readAhead } from './read-ahead.js'
import { respondBy } from './send.js'

/** The headers go with the first frame, so that a file which cannot be read is still refused in words. */
export async function sendPacked(
  { ctx, party }: Exchange,
  spans: Span[],
  reader: Reader,
  tracker: Tracker,
  wish: PackWish,
): Promise<void> {
  async function* wanted(): AsyncGenerator<Buffer> {
    let left = wish.limit
    for await (const { bytes, end } of readAhead(reader, spans, channelOf(ctx.req), party)) {
      const counts = Number.isFinite(left) && isPromising(bytes) && !isAllZeros(bytes)
      const taken = counts ? bytes.subarray(0, left) : bytes
      tracker.moved(taken.length, end - bytes.length + taken.length)
      yield taken
      left -= counts ? taken.length : 0
      if (left === 0) return
    }
  }
  ctx.status = 200
  ctx.set({
    'content-type': PACKED_CONTENT_TYPE,
    'cache-control': 'no-store, no-transform',
    'x-accel-buffering': 'no',
    [HEADER.packed]: String(spans.reduce((sum, { start, end }) => sum + end - start, 0)),
  })
  // A closed socket does not say when it has finished with a buffer.
  const onSpent = (pieces: Buffer[]): void => freeChunks(channelOf(ctx.req).destroyed ? [] : pieces)
  await respondBy(ctx, async (write) => {
    for await (const piece of pack(wanted(), spans[0]?.start ?? 0, { ...wish, onSpent })) await write(piece)
  })
}
