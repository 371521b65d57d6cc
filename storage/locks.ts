import { setMaxListeners } from 'node:events'
import { Problem, unavailable } from '../protocol/problems.js'

export interface UploadLock {
  /** Aborted once someone else has asked for the lock. */
  readonly signal: AbortSignal
  end(): void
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
    setMaxListeners(0, own.stop.signal)
    this.#last.set(id, own)
    if (previous) {
      previous.stop.abort(takenOver())
      await previous.ended
    }
    const end = (): void => {
      if (this.#last.get(id) === own) this.#last.delete(id)
      resolve()
    }
    return { signal: own.stop.signal, end }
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
