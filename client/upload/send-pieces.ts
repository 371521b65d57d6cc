/** Sends an upload's bytes ahead of its offset, over a pool. Its last byte waits until all the rest is acknowledged. */
import { pause } from '../../platform/concurrency.js'
import { codeOf } from '../../platform/system-error.js'
import { PIECES, type WindowState } from '../../protocol/pieces.js'
import { firstGapIn, lengthOf, withSpan } from '../../protocol/spans.js'
import type { Span } from '../../protocol/wire.js'
import { ServerError } from '../errors.js'
import type { Call } from '../http/call.js'
import { TransientError } from '../http/retry.js'
import type { Connection } from '../pool/connection.js'
import type { Pool } from '../pool/pool.js'
import { type Piece, PiecesFailed, Spread, type Work } from '../pool/spread.js'
import type { Feed } from './attempt.js'
import { isProxyCap, type Payload, type TusServer, type UploadStatus } from './tus-server.js'

/** The server has answered this often, two seconds apart at most, without its offset moving. */
const MOST_STANDSTILLS = 5
/** So many pieces in a row have been nearly all copies or holes, which one request moves faster. */
const MOST_CHEAP = 8

export class PieceSender implements Work {
  readonly isAllOrNothing = true
  done: Span[] = []
  readonly #spread: Spread
  #offset: number
  /** The answer to the request that began last, and the pieces that have landed since then. */
  #known: { askedAt: number; spans: Span[] }
  #landed: (Span & { at: number })[] = []
  #isLastDue = false
  #standstills = 0
  #cheap = 0

  constructor(
    private readonly call: Call,
    private readonly pool: Pool,
    private readonly target: TusServer,
    private readonly status: UploadStatus,
    private readonly feed: Feed,
  ) {
    this.#spread = new Spread(call, pool, this)
    this.#offset = status.offset
    this.#known = { askedAt: 0, spans: [] }
    this.#learn({ offset: status.offset, held: [] }, 0)
  }

  get end(): number {
    return this.#isLastDue ? (this.status.size as number) : endOfPieces(this.status, this.feed)
  }

  /** Whether it ended because there was little to put on the wire. */
  get isCheap(): boolean {
    return this.#cheap >= MOST_CHEAP
  }

  get offset(): number {
    return this.#offset
  }

  /** Returns once the server has acknowledged all that was sent. */
  send(): Promise<void> {
    return this.#spread.run()
  }

  reach(window: number, budget: number): number {
    const furthest = this.#offset + Math.min(this.status.window ?? 0, 2 * window)
    const reach = Math.min(this.end, this.#ready, furthest, this.#unbroken + window)
    // A window that opens by a little is not worth a request.
    return reach === this.end || reach - this.#spread.frontier >= budget / 4 ? reach : 0
  }

  async prepare(gap: Span, budget: number): Promise<Piece | undefined> {
    const { start } = gap
    const attempt = await this.feed
      .next(start, budget, Math.min(gap.end, start + PIECES.longest))
      .catch((error: unknown) => {
        // A stream lets go of what has been acknowledged.
        if (this.#offset <= start || codeOf(error) !== 'stream_lost') throw error
      })
    if (!attempt) return undefined
    const end = start + attempt.length
    const move = async (connection: Connection): Promise<number> => {
      const startedAt = performance.now()
      try {
        const spared = await attempt.send(
          (payload) => this.#ask(connection, { start, end }, { ...payload, rate: connection.rate }),
          () => connection.moved(),
        )
        connection.moved(attempt.length)
        attempt.succeeded?.(spared, performance.now() - startedAt)
        this.#cheap = attempt.length - spared < attempt.length / 64 ? this.#cheap + 1 : 0
        if (this.isCheap) this.#spread.endEarly()
        this.call.transport.uploadRate = this.pool.usual.rate
        return attempt.length - spared
      } catch (error) {
        const isShortened = isProxyCap(error) && this.#shorten(attempt.cost)
        const isOvertaken = error instanceof ServerError && error.code === 'piece_misplaced'
        if (attempt.failed(error) || isShortened || isOvertaken)
          throw new TransientError((error as Error).message, { status: 409 })
        throw error
      }
    }
    return { end, move }
  }

  /** The server may have kept some of a piece that failed. */
  async recover(): Promise<void> {
    await this.#inquire(0)
  }

  async wait(): Promise<boolean> {
    const before = this.#offset
    if (before >= this.#spread.frontier) {
      // It could go in an ordinary request, but in a cluster only the node that has appended the rest has its hash.
      if (before + 1 === this.status.size && !this.#spread.isEnding && this.#ready > before) {
        this.#isLastDue = true
        return true
      }
      // A stream's next bytes are usually a moment away.
      if (this.#spread.isEnding || before >= this.end) return false
      await pause(50, this.call.signal)
      return Math.min(this.end, this.#ready) - before >= this.pool.usual.budget
    }
    await this.#inquire(this.#unbroken)
    this.#standstills = this.#offset > before ? 0 : this.#standstills + 1
    if (this.#standstills === MOST_STANDSTILLS) throw new PiecesFailed()
    return true
  }

  get #ready(): number {
    return this.feed.ready?.().end ?? Number.POSITIVE_INFINITY
  }

  /** How far the server has everything, acknowledged or not. */
  get #unbroken(): number {
    return firstGapIn(this.done, Number.POSITIVE_INFINITY)?.start as number
  }

  #shorten(refused: number): boolean {
    this.pool.longestPiece = Math.min(this.pool.longestPiece, 2 ** (Math.ceil(Math.log2(refused)) - 1))
    return this.pool.longestPiece >= PIECES.shortest
  }

  /** Asks what the server has, once its offset has reached `offset` if it is about to. Without an answer, all stays as it is. */
  async #inquire(offset: number): Promise<void> {
    const asking = this.pool.use(this.call, (connection) =>
      this.#ask(connection, { start: offset, end: offset }),
    )
    await asking.catch((error: unknown) => {
      if (!(error instanceof TransientError || error instanceof ServerError)) throw error
    })
  }

  async #ask({ call }: Connection, span: Span, payload?: Payload): ReturnType<TusServer['sendPiece']> {
    const askedAt = performance.now()
    const result = await this.target.sendPiece(call, this.status, span, payload)
    this.pool.hear(result.answer)
    if (payload) this.#landed.push({ ...span, at: performance.now() })
    this.#learn(result.state, askedAt)
    return result
  }

  /** Answers overtake each other. One can show that a piece is lost only if it was asked for after that had landed. */
  #learn({ offset, held }: WindowState, askedAt: number): void {
    if (askedAt >= this.#known.askedAt) this.#known = { askedAt, spans: held }
    this.#landed = this.#landed.filter(({ at }) => at >= this.#known.askedAt)
    this.#offset = Math.max(this.#offset, offset)
    this.done = [...this.#landed, { start: 0, end: this.#offset }].reduce(withSpan, this.#known.spans)
    this.feed.acknowledged?.(this.#offset)
    this.feed.show(lengthOf(this.done))
  }
}

export function endOfPieces({ size }: UploadStatus, feed: Feed): number {
  const ready = feed.ready?.()
  return size === null ? (ready?.isAll ? ready.end : Number.POSITIVE_INFINITY) : size - 1
}
