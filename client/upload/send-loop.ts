/** Sends one tus upload to its end, through whatever the network does. The page uses it too. */

import { messageOf } from '../../protocol/text.js'
import { hasStatus, ServerError } from '../errors.js'
import type { Call } from '../http/call.js'
import { Setback } from '../http/retry.js'
import { Silence } from '../http/stall-watch.js'
import { RequestSizer } from './request-sizer.js'
import { Resends } from './resends.js'
import { isProxyCap, type Standing, type Target } from './target.js'

/** Where an upload's requests come from. */
export interface Feed {
  /** In bytes a second. */
  rateLimit: number
  /** Makes ready the request from `offset`, which is to put about `size` on the wire. */
  next(offset: number, size: number): Promise<Attempt>
  show(position: number): void
}

export interface Attempt {
  /** How many of the file's bytes it carries, and about how many it puts on the wire. */
  length: number
  cost: number
  /** `spared` is how many of its bytes were copies or holes. */
  send(standing: Standing, rate: number | undefined): Promise<{ after: Standing; spared: number }>
  succeeded?(spared: number, milliseconds: number): void
  /** Returns true if the next request will do without what caused `error`. */
  failed(error: unknown): boolean
}

export async function sendAll(call: Call, target: Target, start: Standing, feed: Feed): Promise<Standing> {
  const retrier = call.retrier()
  const sizer = new RequestSizer(feed.rateLimit, call.transport.uploadRate)
  let standing = start
  /** The request whose outcome is not known. */
  let lost: { length: number; isSuspect: boolean } | undefined
  const resends = new Resends()

  while (lost || standing.offset !== standing.size) {
    const before = standing.offset
    let attempt: Attempt | undefined
    try {
      if (lost) {
        standing = await target.inspect(call, standing.url)
        if (standing.offset <= before && lost.isSuspect) sizer.failed(lost.length)
        lost = undefined
      } else {
        attempt = await feed.next(before, sizer.size)
        const { length } = attempt
        const startedAt = performance.now()
        const { after, spared } = await attempt.send(standing, sizer.rate)
        standing = after
        if (standing.offset <= before && length > 0)
          throw new Setback(`${standing.url.origin} kept none of a request.`)
        const elapsed = performance.now() - startedAt
        attempt.succeeded?.(spared, elapsed)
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
      feed.show(standing.offset)
    } catch (error) {
      if (!attempt) {
        await retrier.after(error)
        continue
      }
      const isMended = attempt.failed(error)
      const isSilent = error instanceof Setback && error.cause instanceof Silence
      if (isSilent && resends.isWorthTrying()) {
        await retrier.after(error)
        feed.show(before)
        continue
      }
      const isSuspect = error instanceof Setback && !error.asksToWait && !isMended
      lost = { length: attempt.cost || sizer.size, isSuspect }
      if (isSilent) {
        sizer.wentSilent()
        call.transport.uploadRate = undefined
      }
      if (isProxyCap(error) && !target.chunkSize && sizer.refused(lost.length)) continue
      // HEAD settles a disagreement about the offset, and has the last word on whether the upload is gone.
      await retrier.after(isMended || hasStatus(error, 404, 409, 410) ? new Setback(messageOf(error)) : error)
    }
  }
  return standing
}
