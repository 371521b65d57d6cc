/** Spans of a file as frames, one span after another, for our own client. */

import type { Context } from 'koa'
import { isPromising } from '../../packing/compression.js'
import { pack } from '../../packing/pack.js'
import { markHandled } from '../../platform/concurrency.js'
import { cooperate } from '../../platform/cooperate.js'
import { isAllZeros } from '../../platform/sparse.js'
import { Problem } from '../../protocol/problems.js'
import { HEADER, PACKED_CONTENT_TYPE, type Span } from '../../protocol/wire.js'
import type { Reader } from '../../storage/store.js'
import type { PackWish } from '../http/packed.js'
import { channelOf } from '../http/request.js'
import type { Tracker } from '../monitoring/transfers.js'
import { Buffers } from './buffers.js'

/** The headers go with the first frame, so that a file which cannot be read is still refused in words. */
export async function sendPacked(
  ctx: Context,
  spans: Span[],
  reader: Reader,
  tracker: Tracker,
  wish: PackWish,
): Promise<void> {
  const { res } = ctx
  const socket = channelOf(ctx.req)
  const checkWanted = (): void => {
    if (socket.destroyed) throw new Problem('request_interrupted', 'The client went away.')
  }
  async function* wanted(): AsyncGenerator<Buffer> {
    let left = wish.limit
    for await (const { bytes, end } of readAhead(reader, spans)) {
      checkWanted()
      const counts = Number.isFinite(left) && isPromising(bytes) && !isAllZeros(bytes)
      const taken = counts ? bytes.subarray(0, left) : bytes
      tracker.moved(taken.length, end)
      yield taken
      left -= counts ? taken.length : 0
      if (left === 0) return
    }
  }
  ctx.status = 200
  ctx.respond = false
  ctx.set({
    'content-type': PACKED_CONTENT_TYPE,
    'cache-control': 'no-store, no-transform',
    'x-accel-buffering': 'no',
    [HEADER.packed]: String(spans.reduce((sum, { start, end }) => sum + end - start, 0)),
  })
  let sent = (): void => {}
  // A write to a closed socket never calls back.
  const onClose = (): void => sent()
  socket.once('close', onClose)
  try {
    for await (const piece of pack(wanted(), spans[0]?.start ?? 0, wish)) {
      checkWanted()
      await new Promise<void>((resolve) => {
        sent = resolve
        res.write(piece, () => resolve())
      })
      checkWanted()
    }
    res.end()
  } finally {
    socket.off('close', onClose)
  }
}

/** Reads the next buffer while the last is in use. Each is used again once the next has been asked for. */
async function* readAhead(reader: Reader, spans: Span[]): AsyncGenerator<{ bytes: Buffer; end: number }> {
  let last: { buffer: Buffer; bytes: Buffer; end: number } | undefined
  let reading: Promise<void> | undefined
  const buffers = new Buffers()
  try {
    for (const { start, end } of spans) {
      for (let position = start; position < end; ) {
        await cooperate()
        const buffer = buffers.borrow(end - position)
        const bytes = buffer.subarray(0, end - position)
        reading = markHandled(reader.read(bytes, position, end))
        if (last) yield last
        if (last) buffers.giveBack(last.buffer)
        await reading
        position += bytes.length
        last = { buffer, bytes, end: position }
      }
    }
    if (last) yield last
    if (last) buffers.giveBack(last.buffer)
  } finally {
    buffers.close()
    // The caller closes the reader next.
    await reading?.catch(() => {})
  }
}
