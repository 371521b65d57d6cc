/** Sends one tus upload to its end, through whatever the network does. */

import { hasStatus, ServerError } from '../errors.js'
import { Setback } from '../http/retry.js'
import { Silence } from '../http/stall-watch.js'
import type { Transfer } from '../transfer/transfer.js'
import { RequestSizer } from './request-sizer.js'
import { Resends } from './resends.js'
import type { Piece, Standing, Target } from './target.js'

/** Where an upload's bytes come from. Offsets count from the upload's own start. */
export interface Source {
  /** The bytes from `offset`, up to `end` at most. The server has everything before `offset`. */
  next(offset: number, end: number, signal: AbortSignal): Promise<Slice>
  /** The server says that the last slice did not match its checksums. */
  doubt(): void
}

export interface Slice extends Omit<Piece, 'body'> {
  chunks(): AsyncIterable<Buffer>
}

export async function send(
  transfer: Transfer,
  target: Target,
  source: Source,
  start: Standing,
): Promise<void> {
  const { call, gauge, throttle } = transfer
  const retrier = call.retrier()
  const sizer = new RequestSizer(throttle.rate, call.transport.uploadRate)
  const { chunkSize } = target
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
    let slice: Slice | undefined
    let isCurrent = true
    try {
      if (lost) {
        standing = await target.inspect(call, standing.url)
        if (standing.offset <= before && lost.isSuspect) sizer.failed(lost.length)
        lost = undefined
      } else {
        slice = await source.next(before, chunkSize ? before + chunkSize : sizer.endOf(before), call.signal)
        const { chunks } = slice
        const body = async function* (): AsyncGenerator<Buffer> {
          let position = before
          for await (const chunk of throttle.pace(chunks(), call.signal)) {
            if (!isCurrent) return
            gauge.count(chunk.length)
            position += chunk.length
            show(position)
            yield chunk
          }
        }
        const startedAt = performance.now()
        standing = await target.append(call, standing, { ...slice, body, rate: sizer.rate })
        if (standing.offset <= before && slice.length > 0)
          throw new Setback(`${standing.url.origin} kept none of a request.`)
        sizer.succeeded(slice.length, performance.now() - startedAt)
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
      isCurrent = false
      if (!slice) {
        await retrier.after(error)
        continue
      }
      const isSilent = error instanceof Setback && error.cause instanceof Silence
      if (isSilent && resends.isWorthTrying()) {
        await retrier.after(error)
        show(before)
        continue
      }
      const status = error instanceof Setback ? error.status : undefined
      // Being told to wait says nothing about the request's size.
      lost = {
        length: slice.length,
        isSuspect: error instanceof Setback && ![423, 429, 503].includes(status ?? 0),
      }
      if (isSilent) {
        sizer.wentSilent()
        call.transport.uploadRate = undefined
      }
      if (status === 460) source.doubt()
      const isProxyCap = hasStatus(error, 413) && error.code === 'http_413'
      if (isProxyCap && !chunkSize && sizer.refused(slice.length)) continue
      // HEAD settles a disagreement about the offset, and has the last word on whether the upload is gone.
      await retrier.after(hasStatus(error, 404, 409, 410) ? new Setback(error.message) : error)
    }
  }
}
