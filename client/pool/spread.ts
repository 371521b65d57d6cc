/**
 * Moves a stretch of bytes over a pool, in either direction. Each free connection takes the first bytes that nobody
 * has, as many as it moves in a few round trips. When there are none within the window, it takes over from a late piece.
 */
import { Wakeup } from '../../platform/concurrency.js'
import { PIECES } from '../../protocol/pieces.js'
import { firstGapIn, overlaps } from '../../protocol/spans.js'
import { KiB, MiB, type Span } from '../../protocol/wire.js'
import { ServerError } from '../errors.js'
import type { Call } from '../http/call.js'
import { type Retrier, TransientError } from '../http/retry.js'
import type { Connection } from './connection.js'
import type { Pool } from './pool.js'

/** The window holds this many pieces for each connection, so that a slow one seldom holds up the rest. */
const WINDOW = { pieces: 4, least: 16 * MiB }
/** Where what has come of a piece is kept, a long first one risks nothing on a slow link. */
const FIRST_IF_DIVISIBLE = 512 * KiB
/** Less than this fits in the round trips that a second connection needs to begin. */
const WORTH_SPREADING = 128 * KiB
const RECHECK = 40
/** In times that a piece is meant to take. */
const OVERLONG = 2
/** Rounds of failures with no success between them. */
const MOST_STRIKES = 4

/** Pieces are getting nowhere, or have been refused. One ordinary request will find out why. */
export class PiecesFailed extends Error {}

export interface Work {
  /** What needs no moving, in order. */
  readonly done: readonly Span[]
  /** Where it all ends. */
  readonly end: number
  /** Whether a piece is of no use once a part of it is done. */
  readonly isAllOrNothing: boolean
  /** How far pieces may go for now. `window` is a few seconds of the link, and `budget` is one piece. */
  reach(window: number, budget: number): number
  /** Makes ready a piece from the start of `gap`, which is to put about `budget` on the wire. None if that has been done meanwhile. */
  prepare(gap: Span, budget: number): Promise<Piece | undefined>
  /** No piece is under way, and none can begin. Returns false if that is the end. */
  wait(): Promise<boolean>
  /** After a setback, before other pieces take its place. */
  recover?(): Promise<void>
}

export interface Piece {
  end: number
  /** Returns how many bytes it has put on the wire. */
  move(connection: Connection): Promise<number>
}

interface Running extends Span {
  connection: Connection
  startedAt: number
  /** About how many bytes it puts on the wire. */
  cost: number
  /** It stands in for another, which may yet arrive. */
  isCopy: boolean
  isLate?: boolean
  isCancelled?: boolean
}

/** Whether `length` is worth more than one request. While others keep the pool busy, cutting a short file only adds work. */
export function isWorthSpreading(pool: Pool, length: number): boolean {
  return pool.isWide && length > Math.max(WORTH_SPREADING, (pool.isWanted ? 6 : 1.5) * pool.usual.budget)
}

export class Spread {
  readonly #retrier: Retrier
  readonly #running = new Map<Running, Promise<void>>()
  readonly #changed = new Wakeup()
  #failures: unknown[] = []
  /** Where the furthest piece has ended. */
  #frontier = 0
  #isEnding = false
  #strikes = 0

  constructor(
    private readonly call: Call,
    private readonly pool: Pool,
    private readonly work: Work,
  ) {
    this.#retrier = call.retrier()
  }

  /** Whether it only fills in what lies before its furthest piece. */
  get isEnding(): boolean {
    this.#isEnding ||= !this.pool.isWide
    return this.#isEnding
  }

  get frontier(): number {
    return this.#frontier
  }

  endEarly(): void {
    this.#isEnding = true
  }

  progressed(): void {
    this.#strikes = 0
    this.#retrier.progressed()
  }

  async run(): Promise<void> {
    const { signal } = this.call
    try {
      for (;;) {
        signal.throwIfAborted()
        if (!this.work.isAllOrNothing) this.#cutOverlong()
        if (this.#failures.length > 0) await this.#recover()
        else if (this.#nextGap()) await this.#begin()
        else if (this.#running.size > 0) await this.#changed.wait(signal, RECHECK)
        else if (!(await this.work.wait())) return
      }
    } finally {
      for (const running of this.#running.keys()) this.#cancel(running)
      await Promise.all(this.#running.values())
    }
  }

  /** Failures that came together count as one. */
  async #recover(): Promise<void> {
    const failures = this.#failures.splice(0)
    const isRefusal = (error: unknown): boolean =>
      error instanceof TransientError
        ? error.verdict !== undefined || error.status === 423
        : error instanceof ServerError
    for (const error of failures)
      if (!(error instanceof TransientError || error instanceof ServerError)) throw error
    if (failures.some(isRefusal)) throw new PiecesFailed()
    await this.#retrier.after(
      (failures as TransientError[]).reduce((a, b) => (b.retryAfter > a.retryAfter ? b : a)),
    )
    if (++this.#strikes === MOST_STRIKES) throw new PiecesFailed()
    await this.work.recover?.()
  }

  #nextGap(): Span | undefined {
    const { size = 1, usual } = this.pool
    const window = Math.max(WINDOW.least, Math.ceil(WINDOW.pieces * size * usual.budget))
    const reach = this.isEnding
      ? this.#frontier
      : Math.max(this.#frontier, this.work.reach(window, usual.budget))
    const running = [...this.#running.keys()].filter(({ isLate, isCancelled }) => !isLate && !isCancelled)
    const gap = firstGapIn([...this.work.done, ...running], reach)
    if (gap) return gap
    const late = running.filter((one) => this.#isLate(one))
    // One at a time, and only while there are connections to spare for its parts.
    if (late.length === 0 || this.#running.size >= size) return undefined
    late.reduce((a, b) => (b.start < a.start ? b : a)).isLate = true
    return this.#nextGap()
  }

  /** All that lies behind such a piece waits for it. What has come of it is kept, and the rest is shared out. */
  #cutOverlong(): void {
    const longest = OVERLONG * this.pool.pieceTime
    for (const running of this.#running.keys()) {
      const { start, end, connection, cost, startedAt, isCancelled } = running
      const elapsed = performance.now() - startedAt
      if (isCancelled || elapsed < longest) continue
      const come =
        (this.work.done.find((span) => span.start <= start && start < span.end)?.end ?? start) - start
      // One that has brought nothing is on a path that is dead, or merely late.
      if (come === 0 || come > 0.75 * (end - start) || end - start <= PIECES.shortest) continue
      this.pool.measured(connection, Math.min(cost, come), come, elapsed)
      this.#cancel(running)
    }
  }

  /** On a link that is full, sending it twice would only slow the others, so it must be much later. */
  #isLate({ connection, cost, startedAt }: Running): boolean {
    const { usual, roundTrip, hasRoom } = this.pool
    const expected = cost / (connection.rate ?? usual.rate ?? 0) + (connection.isProven ? 1 : 4) * roundTrip
    return (
      performance.now() - startedAt >
      (hasRoom ? Math.max(200, 1.25 * expected) : Math.max(3000, 4 * expected))
    )
  }

  async #begin(): Promise<void> {
    const pool = this.pool
    const connection = await pool.take(this.call)
    try {
      const gap = this.#failures.length === 0 ? this.#nextGap() : undefined
      if (!gap) return pool.giveBack(connection)
      const budget = Math.ceil(Math.max(PIECES.tiny, this.#budgetFor(connection, gap)))
      const piece = await this.work.prepare(gap, budget)
      if (!piece) return pool.giveBack(connection)
      const isCopy = gap.start < this.#frontier
      const cost = Math.min(budget, piece.end - gap.start)
      const running = {
        start: gap.start,
        end: piece.end,
        connection,
        cost,
        isCopy,
        startedAt: performance.now(),
      }
      this.#frontier = Math.max(this.#frontier, piece.end)
      this.#running.set(running, this.#move(running, piece, budget))
    } catch (error) {
      pool.giveBack(connection)
      throw error
    }
  }

  /** Pieces get shorter towards the end, and where they stand in for another, so that all finish together. */
  #budgetFor(connection: Connection, gap: Span): number {
    const pool = this.pool
    const allowed = pool.budgetOf(connection, this.work.isAllOrNothing ? 0 : FIRST_IF_DIVISIBLE)
    if (gap.start < this.#frontier) {
      if (!pool.isWide) return allowed
      // The server lets few tiny pieces wait, so none is left over.
      const length = gap.end - gap.start
      return length < allowed / 3 + PIECES.tiny ? Math.max(length, allowed / 3) : allowed / 3
    }
    if (pool.isWanted) return allowed
    const left = this.work.end - gap.start
    const even = left / (pool.free + 1)
    if (!connection.isProven && even < 1.5 * allowed)
      return Math.min(pool.longestPiece, Math.max(even, allowed / 8))
    return Math.min(allowed, Math.max(allowed / 3, (2 * left) / (this.#running.size + 1)))
  }

  async #move(running: Running, piece: Piece, budget: number): Promise<void> {
    const { connection, startedAt } = running
    let failure: unknown
    connection.isWorking = true
    try {
      const cost = await piece.move(connection)
      this.pool.measured(connection, budget, cost, performance.now() - startedAt)
      this.progressed()
    } catch (error) {
      failure = error
      if (!running.isCancelled) this.#failures.push(error)
    }
    this.#running.delete(running)
    this.pool.giveBack(connection, failure)
    for (const other of this.#running.keys())
      if ((other.isLate || other.isCopy) && this.#isOvertaken(other)) this.#cancel(other)
    this.#changed.wake()
  }

  #isOvertaken({ start, end }: Span): boolean {
    const { done, isAllOrNothing } = this.work
    const isWithin = done.some((span) => span.start <= start && end <= span.end)
    return isWithin || (isAllOrNothing && done.some((span) => overlaps(span, { start, end })))
  }

  #cancel(running: Running): void {
    running.isCancelled = true
    running.connection.cut()
  }
}
