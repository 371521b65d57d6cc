/** Sends one tus upload to its end, through whatever the network does. */

import { pack } from '../../packing/pack.js'
import { messageOf } from '../../protocol/text.js'
import { hasStatus, ServerError } from '../errors.js'
import { Setback } from '../http/retry.js'
import { Silence } from '../http/stall-watch.js'
import type { Response } from '../http/transport.js'
import type { Transfer } from '../transfer/transfer.js'
import { type Base, Packer, type Parcel } from './packer.js'
import { RequestSizer } from './request-sizer.js'
import { Resends } from './resends.js'
import type { Source } from './source.js'
import type { Standing, Target } from './target.js'

export async function send(
  transfer: Transfer,
  target: Target,
  source: Source,
  start: Standing,
  base?: Base,
): Promise<void> {
  const { call, gauge, throttle } = transfer
  const retrier = call.retrier()
  const sizer = new RequestSizer(throttle.rate, call.transport.uploadRate)
  const packer = new Packer(transfer, target, source, base)
  let standing = start
  let shown = start.offset
  const show = (position: number): void => {
    gauge.advance(position - shown)
    shown = position
  }
  /** The request whose outcome is not known. */
  let lost: { length: number; isSuspect: boolean } | undefined
  const resends = new Resends()

  while (lost || standing.offset !== standing.size) {
    const before = standing.offset
    let parcel: Parcel | undefined
    try {
      if (lost) {
        standing = await target.inspect(call, standing.url)
        if (standing.offset <= before && lost.isSuspect) sizer.failed(lost.length)
        lost = undefined
      } else {
        parcel = await packer.next(before, sizer.size)
        const { length } = parcel.slice
        const startedAt = performance.now()
        const { after, spared } = await append(transfer, target, standing, {
          parcel,
          origin: source.origin,
          rate: sizer.rate,
          show,
        })
        standing = after
        if (standing.offset <= before && length > 0)
          throw new Setback(`${standing.url.origin} kept none of a request.`)
        const elapsed = performance.now() - startedAt
        packer.succeeded(parcel, spared, elapsed)
        // Time spent on copying says nothing about the link.
        if (spared === 0 || length - spared >= sizer.size / 2) sizer.succeeded(length - spared, elapsed)
        call.transport.uploadRate = sizer.rate
        resends.answered()
      }
      if (standing.offset > (standing.size ?? standing.offset)) {
        throw new ServerError(
          200,
          'not_tus',
          `${standing.url.origin} reports more bytes than the upload has.`,
        )
      }
      if (standing.offset > before) {
        retrier.progressed()
        resends.progressed()
      }
      show(standing.offset)
    } catch (error) {
      if (!parcel) {
        await retrier.after(error)
        continue
      }
      const isPackings = packer.failed(parcel, error)
      const isSilent = error instanceof Setback && error.cause instanceof Silence
      if (isSilent && resends.isWorthTrying()) {
        await retrier.after(error)
        show(before)
        continue
      }
      const status = error instanceof Setback ? error.status : undefined
      // Being told to wait says nothing about the request's size.
      const isSuspect = error instanceof Setback && ![423, 429, 503].includes(status ?? 0) && !isPackings
      lost = { length: parcel.cost || sizer.size, isSuspect }
      if (isSilent) {
        sizer.wentSilent()
        call.transport.uploadRate = undefined
      }
      if (status === 460) source.doubt()
      const isProxyCap = hasStatus(error, 413) && error.code === 'http_413'
      if (isProxyCap && !target.chunkSize && sizer.refused(lost.length)) continue
      // HEAD settles a disagreement about the offset, and has the last word on whether the upload is gone.
      await retrier.after(
        isPackings || hasStatus(error, 404, 409, 410) ? new Setback(messageOf(error)) : error,
      )
    }
  }
}

interface Appending {
  parcel: Parcel
  origin: number
  rate: number | undefined
  show(position: number): void
}

/** One attempt. `spared` is how many of its bytes were copies or holes. */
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
