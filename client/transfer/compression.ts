/** Decides when to compress: while the link is the limit, and for as long as that is seen to pay. */
import type { performance as nodePerformance } from 'node:perf_hooks'
import type { Compress } from '../../protocol/delta.js'
import { KiB, MiB } from '../../protocol/wire.js'
import { UsageError } from '../errors.js'
import { type Response, serverTime } from '../http/messages.js'
import { LONG_PATH } from '../pool/governor.js'
import type { Pool } from '../pool/pool.js'

/** The page is checked against this file's types, but only Node runs its class. */
declare const performance: typeof nodePerformance

/** In bytes a millisecond. On a faster link, one core's Brotli would gain little or lose. */
const FAST = (40 * MiB) / 1000
/** A shorter request may have passed in a burst. */
const LONG_ENOUGH = 8 * MiB
/** The shortest and the longest time for a request that measures the link. */
const MEASURE = 200
const LONGEST_MEASURE = 1500
/** A first verdict may rest on a hiccup, so the link is soon measured again, and then ever more rarely. */
const PERIODS = { first: 1000, growth: 4, longest: 16_000 }
/** The share of a request's time that either end's event loop may be at work. */
const BUSY = 0.4
const LEAST_GAIN = 1.1
const SHORTEST = 64 * KiB

export interface Advice {
  /** `auto` is whatever a sample finds promising. */
  compress: Compress
  /** How many compressible bytes a request should carry at most, so that the next advice comes in time. */
  limit: number
}

/** One for a whole call, since its files share the link. Rates are of the files' own bytes. */
export class Compression {
  readonly #most: number
  /** Undefined while the link is being measured. */
  #verdict: { isOn: boolean; until: number } | undefined
  /** Plain and compressed: the best seen since measuring began. */
  #rates = { plain: 0, compressed: 0 }
  /** Of the last plain request. */
  #latest = 0
  /** How much plain requests must carry together for the round trip not to hide the link's rate. */
  #measuring: number = SHORTEST
  #period: number = PERIODS.first
  #running = 0
  #lastLook = { loop: performance.eventLoopUtilization(), isBusy: false }

  /** `rateLimit` is in bytes a second. */
  constructor(
    private readonly mode: Compress = 'auto',
    rateLimit: number = Number.POSITIVE_INFINITY,
    private readonly pool?: Pool,
  ) {
    if (!['auto', 'on', 'off'].includes(mode))
      throw new UsageError('The option compress must be "auto", "on" or "off".')
    // A limit lets a burst through after a pause, which would pass for the link's speed.
    this.#most = rateLimit / 1000
  }

  advise(): Advice {
    if (this.mode !== 'auto') return { compress: this.mode, limit: Number.POSITIVE_INFINITY }
    // A low limit is the link's rate, and needs no measuring.
    if (this.#most < FAST / 2) return { compress: 'auto', limit: Number.POSITIVE_INFINITY }
    if (this.pool?.isWide && this.pool.roundTrip >= LONG_PATH)
      return { compress: this.#hasTimeToSpare(this.pool) ? 'auto' : 'off', limit: Number.POSITIVE_INFINITY }
    const left = (this.#verdict?.until ?? 0) - performance.now()
    if (this.#verdict && left <= 0) [this.#verdict, this.#rates] = [undefined, { plain: 0, compressed: 0 }]
    const { plain, compressed } = this.#rates
    const isOn = this.#verdict?.isOn
    // Until it has been seen to pay, compressing is only tried.
    const isSettled = this.#verdict && (!isOn || compressed >= LEAST_GAIN * plain)
    const inAll = Math.max(
      (isOn ? 2 : 1) * this.#measuring,
      isSettled ? (isOn ? compressed : this.#latest) * left : 0,
    )
    return {
      compress: isOn ? 'auto' : 'off',
      limit: Math.max(SHORTEST, Math.round(inAll / (this.#running + 1))),
    }
  }

  /** Times a request. The function returned must be called, with the bytes that it moved; `answer` may tell the server's own time. */
  watch({ compress }: Advice): (bytes: number, answer?: Response) => void {
    const startedAt = performance.now()
    const sharing = ++this.#running
    const loop = performance.eventLoopUtilization()
    return (bytes, answer) => {
      const elapsed = performance.now() - startedAt
      const time = Math.max(1, elapsed - serverTime(answer, 'work'))
      const isBusy =
        Math.max(performance.eventLoopUtilization(loop).active, serverTime(answer, 'busy')) > BUSY * elapsed
      const inAll = bytes * Math.max(sharing, this.#running--)
      if (bytes > 0 && compress === 'off') this.#learnPlain(inAll, time, isBusy)
      else if (bytes > 0) this.#learnCompressed(inAll / time, time)
    }
  }

  /** A pool keeps the link full, so what is left to ask is whether this process has time to compress. */
  #hasTimeToSpare({ usual, size = 1 }: Pool): boolean {
    if ((usual.rate ?? 0) * size < FAST / 2) return true
    const { active, idle } = performance.eventLoopUtilization(this.#lastLook.loop)
    if (active + idle >= MEASURE)
      this.#lastLook = { loop: performance.eventLoopUtilization(), isBusy: active > BUSY * (active + idle) }
    return !this.#lastLook.isBusy
  }

  #learnPlain(bytes: number, time: number, isBusy: boolean): void {
    const rate = Math.min(bytes / time, this.#most)
    // Requests that get faster as they grow have not met the link's limit yet.
    const hasLevelled = time >= MEASURE / 2 && (rate < 1.5 * this.#latest || time >= LONGEST_MEASURE)
    // Among many small files it is the ends that are slow, not the link.
    const isLinkBound = !isBusy || (time >= LONGEST_MEASURE && rate < FAST / 8)
    const isSteady = rate === this.#most || (hasLevelled && isLinkBound)
    this.#latest = rate
    if (!this.#verdict)
      this.#measuring = Math.max(
        rate * MEASURE,
        isSteady ? Math.min(bytes, rate * LONGEST_MEASURE) : 3 * bytes,
      )
    if (isSteady || bytes >= LONG_ENOUGH) this.#rates.plain = Math.max(this.#rates.plain, rate)
    if (rate >= FAST) {
      if (bytes >= LONG_ENOUGH && this.#verdict?.isOn !== false) this.#settle(false, PERIODS.longest)
    } else if (isSteady && !this.#verdict) {
      this.#settle(true, this.#period)
      this.#period = Math.min(PERIODS.longest, this.#period * PERIODS.growth)
    }
  }

  #learnCompressed(rate: number, time: number): void {
    const rates = this.#rates
    rates.compressed = Math.max(rates.compressed, rate)
    if (this.#verdict && time >= 1.5 * MEASURE && rates.compressed < LEAST_GAIN * rates.plain)
      this.#verdict.isOn = false
  }

  #settle(isOn: boolean, period: number): void {
    this.#verdict = { isOn, until: performance.now() + period }
  }
}

/** The value of `Longhaul-Pack`. */
export function packHeaderOf({ compress, limit }: Advice): string {
  return Number.isFinite(limit) ? `${compress}; limit=${limit}` : compress
}
