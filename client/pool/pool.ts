/**
 * The connections of one call, shared by its files, batches and pieces. On a short path it stays out of the way: each
 * file gets one connection, as soon as it asks. On a long one it is "wide": it has a size, which `governor.ts` sets from
 * what `probe.ts` and the transfers report, and files are cut into pieces to use it all.
 */
import { onAbort } from '../../platform/concurrency.js'
import { PIECES } from '../../protocol/pieces.js'
import { KiB } from '../../protocol/wire.js'
import type { Call } from '../http/call.js'
import { type Response, serverTime } from '../http/messages.js'
import { TransientError } from '../http/retry.js'
import type { Throttle } from '../transfer/throttle.js'
import { Ceiling } from './ceiling.js'
import { Connection, Dropped } from './connection.js'
import { isSwollen } from './governor.js'
import { Sizing } from './sizing.js'

export const MOST_CONNECTIONS = 128
/** For a connection that has not been measured: at first, and at most. */
const FIRST_PIECE = { first: 32 * KiB, most: 256 * KiB }
/** A connection idles after each piece, for a round trip and the server's own work. A piece lasts this many times as long. */
const PIECE_TIME = { roundTrips: 8, least: 500 }
const GROWTH = 2
const MOST_IDLE = 2000

export interface PoolOptions {
  /** Without it, the pool sizes itself. */
  size?: number
  /** A browser allows this many, and leaves none for a probe. */
  browserLimit?: number
  throttle?: Throttle
}

export class Pool {
  readonly #ceiling = new Ceiling()
  /** A proxy may take only short bodies. */
  longestPiece: number = PIECES.longest
  readonly #busy = new Set<Connection>()
  /** The last one given back is the next one taken. */
  #idle: Connection[] = []
  readonly #waiting: (() => void)[] = []
  #sizing: Sizing | undefined
  #timer: ReturnType<typeof setInterval> | undefined
  #wanted = 0
  #peak = 0
  #hasLines = false
  #serverTime = 0
  #usual: { rate: number | undefined; budget: number } = { rate: undefined, budget: FIRST_PIECE.first }
  readonly #used = { bytes: 0, weighted: 0 }

  /** It lasts as long as `call`. */
  constructor(
    private readonly call: Call,
    private readonly options: PoolOptions = {},
  ) {
    onAbort(call.signal, () => {
      clearInterval(this.#timer)
      for (const connection of this.#idle.splice(0)) this.#hangUp(connection)
    })
  }

  /** The number that the user chose, if they did. */
  get chosenSize(): number | undefined {
    return this.options.size
  }

  /** How many may be in use. Undefined while there is no need to count. */
  get size(): number | undefined {
    const size = this.options.size ?? this.#sizing?.size
    return size && Math.min(size, this.#ceiling.value)
  }

  get isWide(): boolean {
    return (this.size ?? 1) > 1
  }

  /** Whether somebody waits for a connection. */
  get isWanted(): boolean {
    return this.#waiting.length > 0
  }

  get free(): number {
    return Math.max(0, (this.size ?? 0) - this.#busy.size)
  }

  /** Whether the link is known to have room for more. */
  get hasRoom(): boolean {
    const sizing = this.#sizing
    return sizing !== undefined && !isSwollen(sizing.roundTrip, sizing.delay)
  }

  get roundTrip(): number {
    return this.#sizing?.delay ?? Math.min(this.call.roundTrip, PIECE_TIME.least)
  }

  /** How long a piece is to take. A browser's few connections cannot make up for idling by being more, so theirs are longer. */
  get pieceTime(): number {
    const idle = this.roundTrip + Math.min(this.#serverTime, 2 * this.roundTrip)
    return Math.max(PIECE_TIME.least, PIECE_TIME.roundTrips * (this.options.browserLimit ? 4 : 1) * idle)
  }

  /** How fast a connection usually is, in bytes a millisecond, and how much its pieces carry. */
  get usual(): { rate: number | undefined; budget: number } {
    return this.#usual
  }

  /** How many connections have carried the call's bytes, on average. Undefined if there were none. */
  get average(): number | undefined {
    const { bytes, weighted } = this.#used
    return bytes > 0 ? Math.max(1, Math.round(weighted / bytes)) : undefined
  }

  /** The most that were in use at once since this was last asked. */
  takePeak(): number {
    const peak = this.#peak
    this.#peak = this.#busy.size
    return peak
  }

  /** A folder has work for this many from its start. */
  expect(count: number): void {
    this.#wanted = count
  }

  /** Lets the pool size itself from now on, for a Longhaul server. Any other gets one connection unless the user asks. */
  aimAt(root: URL | undefined): void {
    const { size, browserLimit, throttle } = this.options
    if (!root || size || this.#sizing || this.call.signal.aborted) return
    this.#sizing = new Sizing(this.call, root, {
      most: browserLimit ?? MOST_CONNECTIONS,
      hasProbe: !browserLimit,
      wanted: this.#wanted,
      connections: () => [...this.#busy, ...this.#idle],
      inUse: () => this.#busy.size,
      isHeldBack: (since) => (throttle?.heldAt ?? 0) > since || this.#ceiling.value <= this.#busy.size,
      onStep: () => this.#admit(),
      onReturn: (since) => {
        for (const connection of this.#busy) if (connection.activeAt < since) connection.cut()
      },
    })
  }

  /** Waits for a connection, in turn. It must be given back. */
  async take(call: Call): Promise<Connection> {
    call.signal.throwIfAborted()
    this.#timer ??= setInterval(() => this.#tidy(), MOST_IDLE / 4)
    this.#timer.unref?.()
    const connection = await new Promise<Connection>((resolve, reject) => {
      const grant = (): void => {
        unlink()
        resolve(this.#occupy())
      }
      const unlink = onAbort(call.signal, () => {
        this.#waiting.splice(this.#waiting.indexOf(grant), 1)
        reject(call.signal.reason)
      })
      this.#waiting.push(grant)
      this.#admit()
    })
    connection.begin(call)
    return connection
  }

  /** After `failure` it is closed, and if that looks like a limit on connections the pool keeps below it. */
  giveBack(connection: Connection, failure?: unknown): void {
    connection.end()
    this.#busy.delete(connection)
    if (failure instanceof TransientError && !(failure instanceof Dropped)) {
      const isTurnedAway = !connection.isProven && failure.status === undefined
      if (isTurnedAway || failure.status === 429 || failure.status === 503)
        this.#ceiling.lowerTo(this.#busy.size)
    }
    if (failure || this.call.signal.aborted) this.#hangUp(connection)
    else if (connection.line || !this.#hasLines) this.#idle.push(connection)
    this.#admit()
  }

  async use<T>(call: Call, work: (connection: Connection) => Promise<T>): Promise<T> {
    const connection = await this.take(call)
    connection.isWorking = true
    try {
      const result = await work(connection)
      connection.isProven = true
      this.giveBack(connection)
      return result
    } catch (error) {
      this.giveBack(connection, error)
      throw error
    }
  }

  /** How many bytes the connection's next piece may put on the wire. `first` is for one that is new, until any has been measured. */
  budgetOf({ budget }: Connection, first = 0): number {
    const fitting =
      budget ?? Math.max(this.#usual.rate ? 0 : first, Math.min(FIRST_PIECE.most, this.#usual.budget))
    // What is asked for comes at the link's speed, however slowly it is read.
    const limited =
      ((this.options.throttle?.rate ?? Number.POSITIVE_INFINITY) * this.pieceTime) / 1000 / (this.size ?? 1)
    return Math.min(this.longestPiece, Math.max(PIECES.shortest, Math.floor(Math.min(fitting, limited))))
  }

  /** Takes note of what the answer to a piece says of the server. */
  hear(answer: Response): void {
    this.#ceiling.hear(answer)
    this.#serverTime += (serverTime(answer, 'work') - this.#serverTime) / 16
  }

  /** A piece that was allowed `budget` has put `cost` on the wire. */
  measured(connection: Connection, budget: number, cost: number, milliseconds: number): void {
    connection.isProven = true
    const rate = cost / Math.max(1, milliseconds)
    // A short piece says little about a long one.
    if (cost < budget / 4 && rate < (connection.rate ?? 0)) return
    const fitting = rate * this.pieceTime
    // A first piece has spent its time on connecting and on TCP's slow start, the more so the shorter it was.
    connection.budget = connection.budget
      ? Math.min(fitting, GROWTH * Math.max(budget, connection.budget))
      : Math.min(fitting * Math.max(1.5, FIRST_PIECE.most / budget), 2 * Math.max(budget, FIRST_PIECE.most))
    connection.rate = rate
    const usual = this.#usual
    const blend = (old: number, now: number): number => old + (now - old) / Math.min(8, this.#busy.size + 1)
    this.#usual = {
      rate: blend(usual.rate ?? rate, rate),
      budget: blend(usual.budget, this.budgetOf(connection)),
    }
  }

  #admit(): void {
    while (this.#waiting.length > 0 && this.#busy.size < (this.size ?? Number.POSITIVE_INFINITY))
      this.#waiting.shift()?.()
  }

  #occupy(): Connection {
    // The first takes the connection that the call's other requests have warmed.
    const hasLine = this.size !== undefined && (this.#busy.size > 0 || this.#hasLines)
    this.#hasLines = hasLine
    const connection =
      this.#idle.pop() ?? new Connection(hasLine ? {} : undefined, (bytes) => this.#moved(bytes))
    this.#busy.add(connection)
    this.#peak = Math.max(this.#peak, this.#busy.size)
    return connection
  }

  #moved(bytes: number): void {
    this.#sizing?.moved(bytes)
    this.#used.bytes += bytes
    this.#used.weighted += bytes * this.#busy.size
  }

  /** Also lets in those who waited for the ceiling to lift. */
  #tidy(): void {
    const isStale = ({ activeAt }: Connection): boolean => performance.now() - activeAt > MOST_IDLE
    for (const connection of this.#idle.filter(isStale)) this.#hangUp(connection)
    this.#idle = this.#idle.filter((connection) => !isStale(connection))
    this.#admit()
  }

  #hangUp({ line }: Connection): void {
    if (line) this.call.transport.hangUp?.(line)
  }
}
