/** Running several asynchronous things at once, and waiting for them. */

/** Runs `work` on each item, `limit` at a time. After a failure nothing new starts, and it is thrown once all have stopped. */
export async function forEachLimited<T>(
  items: Iterable<T> | AsyncIterable<T>,
  limit: number,
  work: (item: T) => Promise<unknown>,
): Promise<void> {
  const shared = (async function* (): AsyncGenerator<T> {
    yield* items
  })()
  const drain = async (): Promise<void> => {
    for await (const item of shared) await work(item)
  }
  const outcomes = await Promise.allSettled(Array.from({ length: limit }, drain))
  for (const outcome of outcomes) if (outcome.status === 'rejected') throw outcome.reason
}

/** Runs tasks side by side. The first failure cancels the rest, and is thrown once they have stopped. */
export async function together(
  tasks: readonly ((signal: AbortSignal) => Promise<unknown>)[],
  outer: AbortSignal,
): Promise<void> {
  const group = new AbortController()
  const unlink = onAbort(outer, () => group.abort(outer.reason))
  await Promise.all(tasks.map((task) => task(group.signal).catch((error: unknown) => group.abort(error))))
  unlink()
  group.signal.throwIfAborted()
}

/** Calls `listener` on abort, at once if that has happened. Returns the way to stop listening. */
export function onAbort(signal: AbortSignal | undefined, listener: () => void): () => void {
  if (signal?.aborted) listener()
  else signal?.addEventListener('abort', listener, { once: true })
  return () => signal?.removeEventListener('abort', listener)
}

/** Node warns of a leak past ten listeners. A browser does not, and this module serves the page too. */
export function allowManyListeners(signal: AbortSignal): void {
  globalThis.process?.getBuiltinModule('node:events').setMaxListeners(0, signal)
}

/** Lets any number of waiters sleep until something may have changed. */
export class Wakeup {
  readonly #waiters = new Set<() => void>()

  /** Ends on `wake`, on abort or after `timeout`, and never throws: the caller looks again. */
  wait(signal?: AbortSignal, timeout?: number): Promise<void> {
    if (signal?.aborted) return Promise.resolve()
    return new Promise((resolve) => {
      const done = (): void => {
        clearTimeout(timer)
        unlink()
        this.#waiters.delete(done)
        resolve()
      }
      const timer = timeout === undefined ? undefined : setTimeout(done, Math.min(timeout, 2 ** 31 - 1))
      const unlink = onAbort(signal, done)
      this.#waiters.add(done)
    })
  }

  wake(): void {
    for (const waiter of this.#waiters) waiter()
  }
}

/** Sleeps, and throws the signal's own reason if it is aborted. */
export async function pause(milliseconds: number, signal?: AbortSignal): Promise<void> {
  await new Wakeup().wait(signal, milliseconds)
  signal?.throwIfAborted()
}

/** Marks a promise that will be awaited later, so that an early failure is not an unhandled one. */
export function markHandled<T>(promise: Promise<T>): Promise<T> {
  promise.catch(() => {})
  return promise
}

/**
 * Lets only so many tasks run at once. The rest wait, each in its own lane. A free place goes to the lane that has the fewest
 * running, and among those to the one that has waited longest, so a long queue in one lane does not hold up another.
 */
export class Semaphore {
  readonly #lanes = new Map<string, { running: number; queue: (() => void)[] }>()
  readonly #perLane: number
  #free: number

  constructor(count: number, perLane: number = count) {
    this.#free = count
    this.#perLane = perLane
  }

  waiting(lane = ''): number {
    return this.#lanes.get(lane)?.queue.length ?? 0
  }

  async run<T>(task: () => Promise<T>, name = ''): Promise<T> {
    const lane = this.#lanes.get(name) ?? { running: 0, queue: [] }
    this.#lanes.set(name, lane)
    if (this.#free > 0 && lane.running < this.#perLane) {
      this.#free--
      lane.running++
    } else await new Promise<void>((resolve) => lane.queue.push(resolve))
    try {
      return await task()
    } finally {
      this.#free++
      lane.running--
      // The map keeps its keys in order, so this sends the lane to the back.
      this.#lanes.delete(name)
      if (lane.running > 0 || lane.queue.length > 0) this.#lanes.set(name, lane)
      this.#admitNext()
    }
  }

  #admitNext(): void {
    let next: { running: number; queue: (() => void)[] } | undefined
    for (const lane of this.#lanes.values())
      if (lane.queue.length > 0 && lane.running < (next?.running ?? this.#perLane)) next = lane
    if (!next) return
    this.#free--
    next.running++
    next.queue.shift()?.()
  }
}
