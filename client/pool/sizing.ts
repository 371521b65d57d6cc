import { Wakeup } from '../../platform/concurrency.js'
import type { Call } from '../http/call.js'
import type { Connection } from './connection.js'
import { Governor, LONG_PATH, periodOf } from './governor.js'
import { Probe } from './probe.js'

const FIRST_SIZE = 8
const STEP = { roundTrips: 3, least: 200 }
/** The share of their time that connections must spend on the network for more of them to be of use. */
const BUSY = 0.7
/** A transfer that pauses for this long leaves the path in peace. */
const MOST_IDLE = 3000
const OUTAGE = 3000
const WORTH_TELLING = 5000
const FIRST_PROBE = 10_000

interface Sized {
  most: number
  hasProbe: boolean
  /** How many connections it has work for from its start, if that is known. */
  wanted: number
  connections(): Connection[]
  inUse(): number
  /** By a rate limit or a ceiling. */
  isHeldBack(since: number): boolean
  onStep(): void
  /** The path answers again. Connections that have been silent since before `since` are best replaced. */
  onReturn(since: number): void
}

/** Measures a pool and its path every few round trips, for the governor. */
export class Sizing {
  readonly #governor: Governor
  readonly #probe = new Probe()
  /** The bytes moved by each recent moment, oldest first. */
  readonly #history = [{ at: performance.now(), bytes: 0 }]
  readonly #startedAt = performance.now()
  #deadSteps = 0
  #bytes = 0
  #movedAt = performance.now()
  #probing: { end(): void } | undefined
  /** The path seems long, or a trial of more connections has given a reason to measure it. */
  #isWatched: boolean
  /** Until the pool counts, a folder has this many connections for the governor's one. */
  #lanes = 1

  constructor(
    private readonly call: Call,
    private readonly root: URL,
    private readonly pool: Sized,
  ) {
    const { most, hasProbe, wanted } = pool
    // On one machine, a slow answer is the machine's doing.
    const isLoopback = /^(127\.|\[::1\]$|(.*\.)?localhost$)/.test(root.hostname)
    this.#isWatched = !isLoopback && call.roundTrip >= LONG_PATH
    const size = this.#isWatched ? (hasProbe ? Math.max(FIRST_SIZE, wanted) : most) : 1
    this.#governor = new Governor(performance.now(), size, hasProbe ? 1 : size, most)
    void this.#run()
  }

  /** Undefined on a short path, until more connections than the call's own have been of use. */
  get size(): number | undefined {
    const { size } = this.#governor
    if (size === 1 && !this.#isLong) return undefined
    return Math.min(this.pool.most, size * this.#lanes)
  }

  get roundTrip(): number {
    if (!this.#isWatched) return 0
    return Math.max(this.#governor.floor, Math.min(this.#probe.lowest, this.call.roundTrip, periodOf(0)))
  }

  get delay(): number | undefined {
    return this.#isLong ? this.#probe.delay(0) : undefined
  }

  moved(bytes: number): void {
    this.#bytes += bytes
    this.#movedAt = performance.now()
  }

  get #isLong(): boolean {
    return this.roundTrip >= LONG_PATH
  }

  async #run(): Promise<void> {
    const { signal } = this.call
    for (let since = performance.now(); !signal.aborted; since = this.#step(since)) {
      this.#probeIfDue()
      await new Wakeup().wait(signal, Math.max(STEP.least, STEP.roundTrips * this.roundTrip))
      // The pool does not grow blindly, unless probes are never answered.
      const isFirst = (): boolean => this.#probing !== undefined && this.#probe.delay(0) === undefined
      while (isFirst() && performance.now() - this.#startedAt < FIRST_PROBE && !signal.aborted)
        await new Wakeup().wait(signal, STEP.least / 10)
    }
  }

  #step(since: number): number {
    const pool = this.pool
    const now = performance.now()
    const history = this.#history
    history.push({ at: now, bytes: this.#bytes })
    while ((history[1]?.at as number) <= now - periodOf(this.roundTrip)) history.shift()
    const [oldest] = history as [{ at: number; bytes: number }]
    const working = pool.connections().reduce((sum, one) => sum + one.takeWorked(), 0) / (now - since)
    const before = this.size
    const delay = this.#probing && this.#probe.delay(since)
    this.#tellIfDead(now)
    // A probe that is late says nothing yet.
    if (this.#probing && delay === undefined && this.#probe.lowest < Number.POSITIVE_INFINITY) return now
    this.#governor.step({
      now,
      rate: (this.#bytes - oldest.bytes) / (now - oldest.at),
      isBusy: working >= BUSY * (before ?? 1) && !pool.isHeldBack(since),
      isShrinking: pool.inUse() > (before ?? Number.POSITIVE_INFINITY),
      roundTrip: this.roundTrip,
      delay: this.#isLong ? delay : undefined,
    })
    if (before === undefined) this.#lanes = Math.max(1, Math.round(working))
    if (this.#isLong) this.#lanes = 1
    if (before === undefined && this.size !== undefined) this.#isWatched = true
    pool.onStep()
    return now
  }

  #tellIfDead(now: number): void {
    const since = now - WORTH_TELLING
    const isDead =
      this.#probing !== undefined && this.#movedAt < since && this.#probe.delay(since) === undefined
    this.#deadSteps = isDead ? this.#deadSteps + 1 : 0
    // If this process was suspended, the first step comes before the answers that are waiting have been read.
    if (this.#deadSteps === 2 && this.#probe.lowest < Number.POSITIVE_INFINITY)
      this.call.notice('retrying', `${this.root.origin} has stopped answering. Waiting for it.`)
  }

  #probeIfDue(): void {
    const isAtWork = this.pool.inUse() > 0 || performance.now() - this.#movedAt < MOST_IDLE
    const isDue = this.pool.hasProbe && this.#isLong && isAtWork
    if (isDue && !this.#probing) {
      const child = this.call.child()
      this.#probing = child
      void this.#probe.run(child.call, this.root, (silentSince) => {
        // On a link that is only overfull, probes get lost while bytes still flow. After a short gap, TCP is quick enough.
        const since = silentSince + periodOf(this.roundTrip)
        const flowed = this.#history.every(
          ({ bytes }, index, all) => index === 0 || bytes > (all[index - 1]?.bytes ?? 0),
        )
        if (performance.now() - silentSince > OUTAGE && !flowed) this.pool.onReturn(since)
      })
    } else if (!isDue) {
      this.#probing?.end()
      this.#probing = undefined
    }
  }
}
