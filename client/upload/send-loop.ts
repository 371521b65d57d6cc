/**
 * Sends one tus upload to its end, through whatever the network does. Each turn of the loop does one of three things. If the
 * last request's outcome is unknown, it asks the server for the offset. If the path is worth several connections, it sends
 * pieces. Otherwise it sends one ordinary request, of a size that the path has been seen to take.
 */

import { messageOf } from '../../protocol/text.js'
import { hasStatus, ServerError } from '../errors.js'
import type { Call } from '../http/call.js'
import { TransientError } from '../http/retry.js'
import { Silence } from '../http/stall-watch.js'
import type { Pool } from '../pool/pool.js'
import { isWorthSpreading, PiecesFailed } from '../pool/spread.js'
import type { Attempt, Feed } from './attempt.js'
import { RequestSizer } from './request-sizer.js'
import { Resends } from './resends.js'
import { endOfPieces, PieceSender } from './send-pieces.js'
import { isProxyCap, type TusServer, type UploadStatus } from './tus-server.js'

/** After pieces have failed this often with none acknowledged, something on the way does not pass them on. */
const MOST_FALLBACKS = 3

export class SendLoop {
  readonly #sizer: RequestSizer
  readonly #resends = new Resends()
  #status: UploadStatus
  /** The request whose outcome is not known. */
  #lost: { length: number; isSuspect: boolean } | undefined
  /** The next request is an ordinary one: after trouble, or while the server's copying is what takes the time. */
  #staysNarrow: boolean
  #fallbacks = 0

  constructor(
    private readonly call: Call,
    private readonly pool: Pool,
    private readonly target: TusServer,
    start: UploadStatus,
    private readonly feed: Feed,
  ) {
    this.#sizer = new RequestSizer(feed.rateLimit, call.transport.uploadRate)
    this.#status = start
    this.#staysNarrow = feed.hasBase === true
  }

  async run(): Promise<UploadStatus> {
    const feed = this.feed
    const retrier = this.call.retrier()
    if (this.#status.window && !this.target.chunkSize) this.pool.aimAt(this.target.root)
    while (this.#lost || this.#status.offset !== this.#status.size) {
      const before = this.#status.offset
      let attempt: Attempt | undefined
      try {
        if (this.#lost) await this.#inspect(this.#lost)
        else if (this.#mayGoWide()) await this.#sendPieces()
        else {
          attempt = await feed.next(before, this.#sizer.size)
          await this.#append(attempt)
        }
        const { offset, size, url } = this.#status
        if (offset > (size ?? offset))
          throw new ServerError(200, 'not_tus', `${url.origin} reports more bytes than the upload has.`)
        if (offset > before) {
          retrier.progressed()
          this.#resends.progressed()
        }
        feed.acknowledged?.(offset)
        feed.show(offset)
      } catch (error) {
        const failure = attempt ? this.#afterFailure(attempt, error) : error
        if (failure) await retrier.after(failure)
      }
    }
    return this.#status
  }

  async #inspect(lost: { length: number; isSuspect: boolean }): Promise<void> {
    const { url, offset } = this.#status
    this.#status = await this.target.inspect(this.call, url)
    if (this.#status.offset <= offset && lost.isSuspect) this.#sizer.failed(lost.length)
    this.#lost = undefined
  }

  #mayGoWide(): boolean {
    const { window, offset } = this.#status
    const end = Math.min(
      endOfPieces(this.#status, this.feed),
      this.feed.ready?.().end ?? Number.POSITIVE_INFINITY,
    )
    const isAllowed = window !== undefined && !this.target.chunkSize && this.#fallbacks < MOST_FALLBACKS
    return isAllowed && !this.#staysNarrow && isWorthSpreading(this.pool, end - offset)
  }

  async #sendPieces(): Promise<void> {
    const sender = new PieceSender(this.call, this.pool, this.target, this.#status, this.feed)
    try {
      await sender.send()
      const { offset } = sender
      this.#staysNarrow = sender.isCheap || offset === this.#status.offset
      this.#status = { ...this.#status, offset }
    } catch (error) {
      if (!(error instanceof PiecesFailed)) throw error
      this.#fallbacks = sender.offset > this.#status.offset ? 0 : this.#fallbacks + 1
      this.#staysNarrow = true
      this.#lost = { length: 0, isSuspect: false }
    }
  }

  async #append(attempt: Attempt): Promise<void> {
    const sizer = this.#sizer
    const before = this.#status
    const { length } = attempt
    let elapsed = 0
    const spared = await this.pool.use(this.call, async (connection) => {
      const startedAt = performance.now()
      let counted = 0
      const onSent = (bytes: number): void => {
        this.feed.show(before.offset + bytes)
        connection.moved(Math.max(0, bytes - counted))
        counted = Math.max(counted, bytes)
      }
      const left = await attempt.send(async (payload) => {
        const after = await this.target.append(connection.call, before, { ...payload, rate: sizer.rate })
        this.#status = after
        return after
      }, onSent)
      elapsed = performance.now() - startedAt
      return left
    })
    if (this.#status.offset <= before.offset && length > 0)
      throw new TransientError(`${before.url.origin} kept none of a request.`)
    attempt.succeeded?.(spared, elapsed)
    // Time spent on copying says nothing about the link.
    this.#staysNarrow = spared > 0 && length - spared < sizer.size / 2
    if (!this.#staysNarrow) sizer.succeeded(length - spared, elapsed)
    this.call.transport.uploadRate = sizer.rate
    this.#resends.answered()
  }

  /** Returns what to wait out, or to throw; nothing if the next request can follow at once. */
  #afterFailure(attempt: Attempt, error: unknown): unknown {
    const isMended = attempt.failed(error)
    const isSilent = error instanceof TransientError && error.cause instanceof Silence
    if (isSilent && this.#resends.isWorthTrying()) {
      this.feed.show(this.#status.offset)
      return error
    }
    const isSuspect = error instanceof TransientError && !error.asksToWait && !isMended
    this.#lost = { length: attempt.cost || this.#sizer.size, isSuspect }
    if (isSilent) {
      this.#sizer.wentSilent()
      this.call.transport.uploadRate = undefined
    }
    if (isProxyCap(error) && !this.target.chunkSize && this.#sizer.refused(this.#lost.length))
      return undefined
    // HEAD settles a disagreement about the offset, and has the last word on whether the upload is gone.
    return isMended || hasStatus(error, 404, 409, 410) ? new TransientError(messageOf(error)) : error
  }
}
