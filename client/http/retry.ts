/** When to try again, and when to give up. */
import { awakeTime } from '../../platform/awake-time.js'
import { pause } from '../../platform/concurrency.js'
import { formatDuration } from '../../protocol/text.js'
import { UnavailableError } from '../errors.js'
import type { Notice } from '../types.js'

const FIRST_DELAY = 100
const LONGEST_DELAY = 4000
/** An address that has never answered is more likely wrong than away. */
const FIRST_CONTACT = 2000
/** Two answers from a gateway, far apart, can be chance. */
const FEWEST_WAITS = 4
const NOTICE_INTERVAL = 30_000
/** How long a refusal must last before it is taken for the server's own, and not a gateway's. */
export const GATEWAY_GRACE = 10_000

/** A failure that may pass. It never leaves the library except as the cause of an UnavailableError. */
export class TransientError extends Error {
  readonly status: number | undefined
  readonly retryAfter: number
  /** Nothing answered at the address, and nothing ever has. */
  readonly isFirstContact: boolean
  /** What it is taken for if it has not passed after a short while. */
  readonly verdict: { error: Error; after: number } | undefined

  constructor(
    message: string,
    facts: Partial<
      Pick<TransientError, 'status' | 'retryAfter' | 'isFirstContact' | 'verdict' | 'cause'>
    > = {},
  ) {
    super(message, { cause: facts.cause })
    this.status = facts.status
    this.retryAfter = facts.retryAfter ?? 0
    this.isFirstContact = facts.isFirstContact ?? false
    this.verdict = facts.verdict
  }

  /** Being told to wait says nothing about the request's size. */
  get asksToWait(): boolean {
    return [423, 429, 503].includes(this.status ?? 0)
  }
}

/** For a refusal that a gateway may have made up: it is believed only once it has stood for `after`. */
export function provisional(error: Error, after: number = FIRST_CONTACT): TransientError {
  return new TransientError(error.message, { verdict: { error, after } })
}

export interface RetryPolicy {
  retryFor: number
  /** The caller chose `retryFor`, so it holds for a first contact too. */
  isChosen: boolean
  /** Nothing is tried again. */
  isOnce?: boolean
  notice(notice: Notice): void
}

/** Paces one series of attempts. The clock runs from the first failure since the last progress, and not during sleep. */
export class Retrier {
  #failures = 0
  #failingSince = 0
  /** Only the waits between attempts count: a process that was stopped meanwhile has learnt nothing. */
  #provisionalFor = 0
  #noticedAt = Number.NEGATIVE_INFINITY

  constructor(
    private readonly policy: RetryPolicy,
    private readonly signal: AbortSignal,
  ) {}

  progressed(): void {
    this.#failures = 0
    this.#provisionalFor = 0
  }

  /** Waits before the next attempt, or throws: `error` itself if it will not pass. */
  async after(error: unknown): Promise<void> {
    this.signal.throwIfAborted()
    if (!(error instanceof TransientError) || this.policy.isOnce) throw error
    const now = awakeTime()
    if (this.#failures++ === 0) this.#failingSince = now
    const { retryFor, isChosen, notice } = this.policy
    const isUnknownAddress = error.isFirstContact && !isChosen
    const elapsed = now - this.#failingSince
    const { verdict } = error
    const leftToConfirm = verdict
      ? Math.min(verdict.after - this.#provisionalFor, verdict.after / FEWEST_WAITS)
      : Number.POSITIVE_INFINITY
    const left = Math.min(leftToConfirm, (isUnknownAddress ? FIRST_CONTACT : retryFor) - elapsed)
    if (verdict && left <= 0) throw verdict.error
    if (left <= 0 || error.retryAfter > left) {
      const advice = error.isFirstContact
        ? 'Check the address and that the server is running, then run the same command again.'
        : `Gave up after ${formatDuration(elapsed)}; run the same command again to resume.`
      throw new UnavailableError(`${error.message} ${advice}`, { cause: error.cause ?? error })
    }
    if (!isUnknownAddress && !verdict && elapsed > 500 && now - this.#noticedAt > NOTICE_INTERVAL) {
      this.#noticedAt = now
      const limit = Number.isFinite(left) ? ` for up to ${formatDuration(left)}` : ''
      notice({ code: 'retrying', message: `${error.message} Trying again${limit}.` })
    }
    // The first retry is immediate: after a cut, the next connection usually just works.
    const backoff =
      this.#failures === 1 ? 0 : Math.min(LONGEST_DELAY, FIRST_DELAY * 2 ** (this.#failures - 2))
    const wait = Math.min(left, error.retryAfter + backoff * (0.5 + Math.random() / 2))
    this.#provisionalFor = verdict ? this.#provisionalFor + Math.ceil(wait) : 0
    await pause(wait, this.signal)
  }

  async run<T>(attempt: () => Promise<T>): Promise<T> {
    for (;;) {
      try {
        return await attempt()
      } catch (error) {
        await this.after(error)
      }
    }
  }
}
