/**
 * The rule for how many connections a pool has. It is pure: it is told what happened, step by step, and sets `size`.
 *
 * A full link shows as a queue, which lengthens the round trip. So the pool grows while the round trip stays near its
 * lowest, and shrinks while it is swollen. Some links drop packets without queueing them, and sometimes a disk is the
 * limit. So growth must also bring more bytes; where it has not, the pool rests, and tries how few would do.
 */

export interface Step {
  now: number
  /** Bytes a millisecond, over the last `periodOf(roundTrip)`. */
  rate: number
  /** Every connection had work, and no rate limit held it back. */
  isBusy: boolean
  /** Connections that the last cut has retired are still finishing their pieces. */
  isShrinking: boolean
  /** The lowest round trip so far, and the one now. Without the second, the rate alone decides. */
  roundTrip: number
  delay: number | undefined
}

/** Below this round trip, one connection fills the link unless something limits each connection. */
export const LONG_PATH = 5
/** On a short path, a rate above this (64 MiB/s) is taken for all that the two ends can do. */
const FAST = 64 * 1024
/** What growth must bring, and how far the pool may grow before it has. Gains show late, so the first climb reaches further. */
const GAIN = 1.25
/** Behind a queue that is not its own, the rate must grow with this power of the size. Bytes won from others grow more slowly. */
const AMONG_OTHERS = 0.8
const REACH = { first: 8, later: 4, trial: 2, uncertain: 1.5 }
/** A pool that is this small harms nobody, and the gaps between its requests hide each other. It shrinks slowly. */
const FEW = 3
const NEW_ROUTE = 15_000
const REST = { first: 2000, next: 20_000, longest: 320_000 }

interface Rest {
  until: number
  /** The rate that more connections did not raise. */
  rate: number
  /** The size before the cut that is being tried; or `done`, once a cut has cost bytes. */
  trial?: number | 'done'
}

/** How long a rate must be watched to be believed. */
export function periodOf(roundTrip: number): number {
  return Math.max(1000, 8 * roundTrip)
}

export function isSwollen(roundTrip: number, delay = roundTrip): boolean {
  return delay - roundTrip > Math.max(8, roundTrip / 4)
}

export class Governor {
  /** Above the lowest round trip, once that has proved to be a thing of the past. */
  floor = 0
  #lowest = Number.POSITIVE_INFINITY
  /** Where it stood when it began to shrink. */
  #retreat: { size: number; rate: number; lowest: number } | undefined
  #alone: { since: number; lowest: number } | undefined
  /** The last size that brought a gain, and how much larger the pool may get without another. */
  #anchor: { size: number; rate: number; reach: number }
  /** The sizes of the last period, oldest first. */
  readonly #sizes: { at: number; size: number }[]
  #delays: { at: number; delay: number }[] = []
  #wasFull = false
  #changedAt: number
  #growth = 2
  #rest: Rest | undefined
  #nextRest: number = REST.next

  /** A pool that starts with one connection tries a second only after a while. */
  constructor(
    now: number,
    public size: number,
    private readonly least: number,
    private readonly most: number,
  ) {
    this.#anchor = { size, rate: 0, reach: REACH.first }
    this.#sizes = [{ at: now, size }]
    this.#changedAt = now
    if (size === 1) this.#rest = { until: now + REST.first, rate: 0, trial: 'done' }
  }

  step(given: Step): void {
    this.#followRoute(given)
    const step = { ...given, roundTrip: Math.max(given.roundTrip, this.floor) }
    const { now, rate, roundTrip, delay = roundTrip } = step
    const period = periodOf(roundTrip)
    while ((this.#sizes[1]?.at ?? now) <= now - period) this.#sizes.shift()
    // A queue comes and goes with TCP's own rhythm. Once the link has been full, it is its average that counts.
    this.#delays = [...this.#delays.filter(({ at }) => at > now - period), { at: now, delay }]
    const average = this.#delays.reduce((sum, one) => sum + one.delay, 0) / this.#delays.length
    const queueDelay = this.#wasFull ? average : delay
    const isFull = isSwollen(roundTrip, queueDelay)
    if (!isFull) this.#retreat = undefined
    if (isFull) this.#yield(step, queueDelay)
    else if (!step.isBusy || Math.max(queueDelay, delay) - roundTrip > Math.max(4, roundTrip / 8)) {
      // Among others, a size that is on trial must still show its gain, or every wobble of their queue would let it stay.
      const isOnTrial = this.#isUncertain && this.size > this.#anchor.size
      if (!isOnTrial) this.#anchor = { ...this.#anchor, size: this.size, rate }
    } else if (this.#rest) this.#whileResting(step, this.#rest)
    else this.#climb(step)
  }

  /** A queue that stays while there is only one connection is not ours: the route has changed, or others keep it full. */
  #followRoute({ now, roundTrip, delay }: Step): void {
    if (delay === undefined) return
    this.#lowest = Math.min(this.#lowest, roundTrip)
    const { since = now, lowest = delay } = this.#alone ?? {}
    this.floor = Math.min(this.floor, delay)
    this.#alone = this.size === 1 ? { since, lowest: Math.min(lowest, delay) } : undefined
    if (!this.#alone || now - since < NEW_ROUTE) return
    this.floor = this.#alone.lowest
    this.#anchor.reach = REACH.trial
    this.#alone = undefined
  }

  /** A longer route and a queue that others keep full look alike, but only on the first does each connection bring its full rate. */
  get #isUncertain(): boolean {
    return isSwollen(this.#lowest, this.floor)
  }

  #yield({ now, rate, roundTrip, isShrinking }: Step, delay: number): void {
    const waited = (now - this.#changedAt) / periodOf(roundTrip)
    this.#wasFull = true
    this.#rest = undefined
    this.#growth = 1.25
    this.#anchor = { size: this.size, rate, reach: REACH.later }
    if (this.#retreat) this.#retreat.lowest = Math.min(this.#retreat.lowest, delay)
    if (isShrinking || waited < 1 || this.#isInVain(rate, delay)) return
    const fitting = Math.floor(this.size * Math.max(0.5, Math.min(0.9, (1.15 * roundTrip) / delay)))
    if (this.size > FEW) this.#resize(now, Math.max(FEW, fitting))
    else if (waited > 4) this.#resize(now, this.size - 1)
  }

  /** If the queue were ours, fewer connections would carry as much. If they carry less, its delay is taken for the path's own. */
  #isInVain(rate: number, delay: number): boolean {
    const { size } = this
    const before = this.#retreat
    // A rate that falls faster than the pool shrinks is the link's doing.
    if (!before || rate / size < (0.75 * before.rate) / before.size)
      this.#retreat = { size, rate, lowest: delay }
    else if (size <= 0.75 * before.size && rate < 0.8 * before.rate) {
      this.floor = before.lowest
      this.#retreat = undefined
    }
    return this.#retreat === undefined
  }

  #climb({ now, rate, roundTrip }: Step): void {
    const isLong = roundTrip >= LONG_PATH
    const waited = (now - this.#changedAt) / periodOf(roundTrip)
    const isUncertain = this.#isUncertain
    // With nothing but the rate to go by, each step is judged before the next.
    const isBlind = !isLong || isUncertain
    if (isBlind && waited < 1) return
    // The rate is that of the last period, so it is credited to the size at its start.
    const size = isBlind ? this.size : (this.#sizes[0]?.size as number)
    const isNews = size > this.#anchor.size || this.#anchor.reach === REACH.first
    const gain = isUncertain ? Math.max(GAIN, (size / this.#anchor.size) ** AMONG_OTHERS) : GAIN
    if (isNews && rate > gain * this.#anchor.rate) {
      const reach = isLong ? Math.max(REACH.later, this.#anchor.reach) : REACH.trial
      this.#anchor = { size, rate, reach }
    }
    const furthest = Math.ceil(this.#anchor.size * (isUncertain ? REACH.uncertain : this.#anchor.reach))
    const top = Math.min(this.most, furthest)
    if (this.size < top) {
      this.#resize(now, isUncertain ? top : Math.min(top, Math.ceil(this.size * this.#growth)))
      this.#growth = Math.min(2, this.#growth + 0.25)
    } else if (!isLong || waited >= 2) {
      const until = now + this.#nextRest
      // A blind pool goes back even if that costs some bytes.
      this.#rest = isBlind
        ? { until, rate: this.#anchor.rate, trial: 'done' }
        : { until, rate, trial: this.size }
      this.#nextRest = Math.min(REST.longest, 2 * this.#nextRest)
      this.#resize(now, isBlind || this.size >= furthest ? this.#anchor.size : Math.floor(this.size * 0.75))
    }
  }

  #whileResting({ now, rate, roundTrip }: Step, rest: Rest): void {
    const isLong = roundTrip >= LONG_PATH
    const isSettled = now - this.#changedAt >= 1.5 * periodOf(roundTrip)
    // Whatever held the rate down has changed, or the connections have slowed.
    const hasMoved = isLong && (rate > GAIN * rest.rate || rate < 0.75 * rest.rate)
    if (typeof rest.trial === 'number' && rate < (isSettled ? 0.9 : 0.75) * rest.rate) {
      this.#resize(now, rest.trial)
      rest.trial = 'done'
    } else if (!isSettled) return
    else if (hasMoved || (now > rest.until && (isLong || rate < FAST))) {
      this.#rest = undefined
      this.#growth = 2
      if (hasMoved) this.#nextRest = REST.next
      this.#anchor = { size: this.size, rate, reach: hasMoved ? REACH.later : REACH.trial }
      this.#resize(now, Math.ceil(this.size * (this.#isUncertain ? REACH.uncertain : REACH.trial)))
    } else if (typeof rest.trial === 'number' && this.size > this.least) {
      rest.rate = Math.max(rest.rate, rate)
      rest.trial = this.size
      this.#resize(now, Math.floor(this.size * 0.6))
    } else rest.trial = 'done'
  }

  #resize(now: number, wanted: number): void {
    const size = Math.max(this.least, Math.min(this.most, wanted))
    if (size === this.size) return
    this.size = size
    this.#changedAt = now
    this.#sizes.push({ at: now, size })
  }
}
