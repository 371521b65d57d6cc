/**
 * Background work that must succeed in the end: verifying, delivering, assembling, and sending hooks and mail.
 *
 * What is due is always written down in the store, so this queue remembers nothing that a crash could lose. A periodic
 * sweep adds whatever it finds due. The queue ignores a task that is already waiting or running, or that failed a short
 * while ago, and runs the others a few at a time. Each sender has a lane, and the lanes take turns.
 */
import { boundedMap } from './bounded-map.js'
import { Semaphore, Wakeup } from './concurrency.js'

type Task = () => Promise<unknown>

interface RetryOptions {
  atOnce: number
  perLane: number
  /** The wait after a failure doubles, from half a second up to this. */
  longestWait: number
  /** `count` is the number of failures in a row. It may return a wait of its own. */
  onFailure(id: string, error: unknown, count: number): number | undefined
}

export class RetryQueue {
  readonly #turns: Semaphore
  readonly #ids = new Set<string>()
  readonly #lanes = new Map<string, { waiting: Map<string, Task>; runners: number }>()
  readonly #failures = boundedMap<{ count: number; retryAt: number; error: unknown }>(100_000)
  readonly #emptied = new Wakeup()

  constructor(
    private readonly closing: AbortSignal,
    private readonly options: RetryOptions,
  ) {
    this.#turns = new Semaphore(options.atOnce)
  }

  /** Whether `add` would ignore it now. */
  has(id: string): boolean {
    return this.#ids.has(id) || this.#isBackingOff(id)
  }

  /** Why it is waiting to be tried again. */
  lastError(id: string): unknown {
    return this.#failures.get(id)?.error
  }

  /** For an id whose task will not come again. */
  forget(id: string): void {
    this.#failures.delete(id)
  }

  add(id: string, laneName: string, task: Task): void {
    if (this.has(id)) return
    this.#ids.add(id)
    const lane = this.#lanes.get(laneName) ?? { waiting: new Map(), runners: 0 }
    this.#lanes.set(laneName, lane)
    lane.waiting.set(id, task)
    const drain = async (): Promise<void> => {
      lane.runners++
      for (const [next, work] of lane.waiting) {
        lane.waiting.delete(next)
        await this.#turns.run(() => this.runNow(next, work), laneName)
        this.#ids.delete(next)
      }
      if (--lane.runners === 0) this.#lanes.delete(laneName)
      if (this.#lanes.size === 0) this.#emptied.wake()
    }
    if (lane.runners < this.options.perLane) void drain()
  }

  /** Tries a task without waiting for its turn. It never throws. */
  async runNow(id: string, task: Task): Promise<void> {
    if (this.closing.aborted || this.#isBackingOff(id)) return
    const earlier = this.#failures.get(id)
    if (earlier) earlier.error = undefined
    try {
      await task()
      this.forget(id)
    } catch (error) {
      if (this.closing.aborted) return
      const count = (this.#failures.get(id)?.count ?? 0) + 1
      // Tasks that failed together should not all come back together.
      const usual = Math.min(this.options.longestWait, 250 * 2 ** count) * (0.75 + Math.random() / 4)
      const wait = this.options.onFailure(id, error, count) ?? usual
      this.#failures.set(id, { count, retryAt: performance.now() + wait, error })
    }
  }

  /** Waits until nothing that was added is waiting or running, or for `timeout`. */
  async emptied(timeout?: number): Promise<void> {
    if (this.#lanes.size > 0) await this.#emptied.wait(undefined, timeout)
  }

  #isBackingOff(id: string): boolean {
    return performance.now() < (this.#failures.get(id)?.retryAt ?? 0)
  }
}
