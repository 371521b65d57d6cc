/** Feeds an upload's requests from a file or a stream, packed where that saves. */

import { pack } from '../../packing/pack.js'
import type { Response } from '../http/messages.js'
import { Setback } from '../http/retry.js'
import type { Transfer } from '../transfer/transfer.js'
import { type Base, Packer, type Parcel } from './packer.js'
import type { Attempt, Feed } from './send-loop.js'
import type { Slices } from './slices.js'
import type { Standing, Target } from './target.js'

export function feedOf(
  transfer: Transfer & { target: Target },
  source: Slices,
  start: Standing,
  base?: Base,
): Feed {
  const { target } = transfer
  const packer = new Packer(transfer, target, source, base)
  let shown = start.offset
  const show = (position: number): void => {
    transfer.gauge.advance(position - shown)
    shown = position
  }
  const next = async (offset: number, size: number): Promise<Attempt> => {
    const parcel = await packer.next(offset, size)
    return {
      length: parcel.slice.length,
      cost: parcel.cost,
      send: (standing, rate) =>
        append(transfer, target, standing, { parcel, origin: source.origin, rate, show }),
      succeeded: (spared, elapsed) => packer.succeeded(parcel, spared, elapsed),
      failed: (error) => {
        if (error instanceof Setback && error.status === 460) source.doubt?.()
        return packer.failed(parcel, error)
      },
    }
  }
  return { rateLimit: transfer.throttle.rate, next, show }
}

interface Appending {
  parcel: Parcel
  origin: number
  rate: number | undefined
  show(position: number): void
}

async function append(
  { call, gauge, throttle, compression }: Transfer,
  target: Target,
  standing: Standing,
  { parcel: { slice, cost, packing, advice }, origin, rate, show }: Appending,
): Promise<{ after: Standing; spared: number }> {
  const end = standing.offset + slice.length
  let [isCurrent, spared] = [true, 0]
  let answer: Response | undefined
  async function* body(): AsyncGenerator<Buffer> {
    let position = standing.offset
    spared = 0
    const onPacked = (length: number, kept: number): void => {
      if (kept === 0) spared += length
      position += length - kept
      gauge.save(length - kept)
    }
    const chunks = packing
      ? pack(slice.chunks(), origin + position, { ...packing, onPacked })
      : slice.chunks()
    for await (const chunk of throttle.pace(chunks, call.signal)) {
      if (!isCurrent) return
      gauge.count(chunk.length)
      position += chunk.length
      show(Math.min(end, position))
      yield chunk
    }
  }
  const tell = advice && compression.watch(advice)
  try {
    const after = await target.append(call, standing, {
      ...slice,
      body,
      rate,
      packed: packing && { base: packing.base, cost },
    })
    answer = after.answer
    return { after, spared }
  } finally {
    isCurrent = false
    tell?.(answer ? slice.length - spared : 0, answer)
  }
}
