/** Feeds an upload's requests from a file or a stream, packed where that saves. */

import { pack } from '../../packing/pack.js'
import type { Response } from '../http/messages.js'
import { TransientError } from '../http/retry.js'
import type { Transfer } from '../transfer/transfer.js'
import type { Attempt, Feed } from './attempt.js'
import { type Base, Packer, type PlannedRequest } from './packer.js'
import type { Slices } from './slices.js'
import type { TusServer, UploadStatus } from './tus-server.js'

export function feedOf(
  transfer: Transfer & { target: TusServer },
  slices: Slices,
  start: UploadStatus,
  base?: Base,
): Feed {
  const packer = new Packer(transfer, transfer.target, slices, base)
  let shown = start.offset
  return {
    rateLimit: transfer.throttle.rate,
    hasBase: base !== undefined,
    ready: slices.ready?.bind(slices),
    acknowledged: slices.acknowledged?.bind(slices),
    show(position) {
      transfer.gauge.advance(position - shown)
      shown = position
    },
    async next(offset, size, limit) {
      const planned = await packer.next(offset, size, limit)
      return {
        length: planned.slice.length,
        cost: planned.cost,
        send: (request, onSent) => send(transfer, planned, slices.origin + offset, request, onSent),
        succeeded: (spared, elapsed) => packer.succeeded(planned, spared, elapsed),
        failed: (error) => {
          if (error instanceof TransientError && error.status === 460) slices.noteMismatch?.()
          return packer.failed(planned, error)
        },
      }
    },
  }
}

/** `position` is where the parcel lies in its file. */
async function send(
  { call, gauge, throttle, compression }: Transfer,
  { slice, cost, packing, advice }: PlannedRequest,
  position: number,
  ...[request, onSent]: Parameters<Attempt['send']>
): Promise<number> {
  let isCurrent = true
  let spared = 0
  let answer: Response | undefined
  async function* body(): AsyncGenerator<Buffer> {
    let sent = 0
    spared = 0
    const onPacked = (length: number, kept: number): void => {
      if (kept === 0) spared += length
      sent += length - kept
      gauge.save(length - kept)
    }
    const chunks = packing ? pack(slice.chunks(), position, { ...packing, onPacked }) : slice.chunks()
    for await (const chunk of throttle.pace(chunks, call.signal)) {
      if (!isCurrent) return
      gauge.count(chunk.length)
      sent += chunk.length
      onSent(Math.min(slice.length, sent))
      yield chunk
    }
  }
  const tell = advice && compression.watch(advice)
  try {
    answer = (await request({ ...slice, body, packed: packing && { base: packing.base, cost } })).answer
    slice.release?.()
    return spared
  } finally {
    isCurrent = false
    tell?.(answer ? slice.length - spared : 0, answer)
  }
}
