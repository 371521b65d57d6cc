import { setMaxListeners } from 'node:events'
import { Problem, unavailable } from '../protocol/problems.js'
import type { Lease } from './store.js'

export interface UploadLock {
  /** Aborted once someone else has asked for the lock. */
  readonly signal: AbortSignal
  end(): void
}

/** Its signal is made when it is first wanted: that is costly, and the files of a batch need none. */
class Held implements UploadLock {
  constructor(
    private readonly stop: AbortController,
    readonly end: () => void,
  ) {}

  get signal(): AbortSignal {
    setMaxListeners(0, this.stop.signal)
    return this.stop.signal
  }
}

/** One holder at a time for each upload, within this process. A newcomer asks those before it to stop. */
export class UploadLocks {
  readonly #last = new Map<string, { stop: AbortController; ended: Promise<void> }>()
  #closed = false

  isTaken(id: string): boolean {
    return this.#last.has(id)
  }

  async take(id: string): Promise<UploadLock> {
    if (this.#closed) throw shuttingDown()
    const previous = this.#last.get(id)
    let resolve: () => void
    const ended = new Promise<void>((done) => {
      resolve = done
    })
    const own = { stop: new AbortController(), ended }
    this.#last.set(id, own)
    if (previous) {
      previous.stop.abort(takenOver())
      await previous.ended
    }
    const end = (): void => {
      if (this.#last.get(id) === own) this.#last.delete(id)
      resolve()
    }
    return new Held(own.stop, end)
  }

  /** Asks the holder to stop, on behalf of someone outside this process. */
  interrupt(id: string): void {
    this.#last.get(id)?.stop.abort(takenOver())
  }

  /** Stops every holder and waits for them. */
  async close(): Promise<void> {
    this.#closed = true
    const holders = [...this.#last.values()]
    for (const holder of holders) holder.stop.abort(shuttingDown())
    await Promise.all(holders.map((holder) => holder.ended))
  }
}

export function takenOver(): Problem {
  return new Problem(
    'taken_over',
    'Another request has taken over this upload. Ask for the offset and go on.',
  )
}

export function shuttingDown(): Problem {
  return unavailable('The server is shutting down. Progress is kept; try again shortly.')
}

/** For background work, which gives way: runs `work` if there is a lease, and releases it. Being asked to stop is no failure. */
export async function useLease<Held extends Lease>(
  lease: Held | undefined,
  work: (lease: Held) => Promise<unknown>,
): Promise<void> {
  try {
    if (lease) await work(lease)
  } catch (error) {
    if (!lease?.signal.aborted) throw error
  } finally {
    await lease?.release()
  }
}
