/** Reads spans of a file on a Longhaul server as one flow, packed wherever the server and the path allow that. */
import { BadFrame } from '../../packing/frames.js'
import { unpack } from '../../packing/unpack.js'
import { lengthOf, sliceOf } from '../../protocol/spans.js'
import { HEADER, type Span } from '../../protocol/wire.js'
import { TransientError } from '../http/retry.js'
import { packHeaderOf } from '../transfer/compression.js'
import type { Transfer } from '../transfer/transfer.js'
import { fetchSpan } from './fetch-span.js'
import type { Remote } from './remote.js'

/** Keeps the Range header under the 8 KB that proxies allow. */
const SPANS_AT_ONCE = 128

/** A piece is valid until the next is asked for, and may hold the end of one span and the start of the next. */
export async function* fetchPacked(
  transfer: Transfer,
  remote: Remote,
  wanted: readonly Span[],
): AsyncGenerator<Buffer> {
  const { call, gauge, throttle, compression } = transfer
  const root = remote.longhaul?.root
  const retrier = call.retrier()
  let spans = [...wanted]
  /** A compressed frame counts only when it is whole, which a bad link may not allow. */
  let isStuck = false
  while (spans.length > 0 && call.takesPacks(root) && !remote.refusesPacks) {
    const asked = spans.slice(0, SPANS_AT_ONCE)
    const advice = { ...compression.advise(), ...(isStuck && { compress: 'off' as const }) }
    const tell = compression.watch(advice)
    let received = 0
    let sent = 0
    try {
      const range = `bytes=${asked.map(({ start, end }) => `${start}-${end - 1}`).join()}`
      const headers = { range, [HEADER.follow]: '1', [HEADER.pack]: packHeaderOf(advice) }
      const response = await call.send({ method: 'GET', url: remote.url, root, headers })
      if (Number(response.header(HEADER.packed)) !== lengthOf(asked)) {
        response.discard()
        remote.refusesPacks = true
        break
      }
      isStuck = true
      const onUnpacked = (length: number, kept: number): void => {
        gauge.count(kept)
        gauge.save(length - kept)
        if (kept > 0) sent += length
      }
      const frames = throttle.pace(response.chunks(), call.signal)
      for await (const bytes of unpack(frames, { most: lengthOf(asked), isFleeting: true, onUnpacked })) {
        received += bytes.length
        isStuck = false
        retrier.progressed()
        yield bytes
      }
      if (received === 0) throw new BadFrame('it is empty')
    } catch (error) {
      sent = 0
      const isDamaged = error instanceof BadFrame
      await retrier.after(
        isDamaged ? new TransientError(`An answer from ${root.origin} was damaged on the way.`) : error,
      )
    } finally {
      tell(sent)
    }
    spans = sliceOf(spans, received, lengthOf(spans))
  }
  for (const { start, end } of spans) yield* fetchSpan(transfer, remote, start, end)
}
