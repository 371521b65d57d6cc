import { Wakeup } from '../../platform/concurrency.js'
import type { Call } from '../http/call.js'

/** How long a batch waits to fill. */
const LINGER = 100
const RECHECK = 250
/** About what a file's name and checksum add to a batch. */
const OVERHEAD = 200

export interface Capacity {
  files: number
  bytes: number
}

/** Files that wait for one of several workers. */
export class Lane<T extends { size: number; name: string }> {
  readonly #changed = new Wakeup()
  readonly #items: T[] = []
  #bytes = 0
  #isClosed = false

  /** `workers` is how many may be at work, which can change. */
  constructor(
    private readonly capacity: () => Capacity,
    private readonly workers: () => number,
  ) {}

  add(item: T): void {
    this.#items.push(item)
    this.#bytes += weightOf(item)
    if (this.#items.length === 1 || this.#isFull()) this.#changed.wake()
  }

  /** Nothing more will be added. */
  close(): void {
    this.#isClosed = true
    this.#changed.wake()
  }

  /** Has `handle` work through the lane until it is closed and empty. The first failure stops the rest. */
  async work(call: Call, handle: (items: T[], call: Call) => Promise<void>): Promise<void> {
    const { call: own, end } = call.child()
    const running = new Set<Promise<void>>()
    const freed = new Wakeup()
    try {
      for (;;) {
        while (running.size >= this.workers() && !own.signal.aborted) await freed.wait(own.signal, RECHECK)
        const items = await this.#take(own.signal)
        if (items.length === 0) break
        const handling: Promise<void> = handle(items, own)
          .catch(end)
          .then(() => {
            running.delete(handling)
            freed.wake()
          })
        running.add(handling)
      }
    } catch (error) {
      end(error)
    }
    await Promise.all(running)
    try {
      own.signal.throwIfAborted()
    } finally {
      end()
    }
  }

  /** As many as fit, and at least one; none once the lane is closed and empty. */
  async #take(signal: AbortSignal): Promise<T[]> {
    for (let deadline: number | undefined; !this.#isClosed && !this.#isFull(); ) {
      deadline = this.#items.length > 0 ? (deadline ?? performance.now() + LINGER) : undefined
      if (deadline !== undefined && performance.now() >= deadline) break
      await this.#changed.wait(signal, deadline && deadline - performance.now())
      signal.throwIfAborted()
    }
    signal.throwIfAborted()
    const taken = this.#items.splice(0, countThatFits(this.#items, this.capacity()))
    for (const item of taken) this.#bytes -= weightOf(item)
    return taken
  }

  #isFull(): boolean {
    const { files, bytes } = this.capacity()
    return this.#items.length > 0 && (this.#items.length >= files || this.#bytes >= bytes)
  }
}

function weightOf({ size, name }: { size: number; name: string }): number {
  return size + OVERHEAD + 3 * name.length
}

/** At least one, if there is one. */
export function countThatFits(
  items: readonly { size: number; name: string }[],
  { files, bytes }: Capacity,
): number {
  let count = 0
  let weight = 0
  for (const item of items) {
    weight += weightOf(item)
    if (count > 0 && (count === files || weight > bytes)) break
    count++
  }
  return count
}
