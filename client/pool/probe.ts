import { Wakeup } from '../../platform/concurrency.js'
import { withoutHistory } from '../api/history.js'
import type { Call } from '../http/call.js'

const SHORTEST_INTERVAL = 50
/** TCP waits ever longer on a dead path, so a probe that is this late starts over on a new connection. */
const PATIENCE = { least: 1200, roundTrips: 6 }

/** Times tiny requests, on a connection of their own, to see whether the path has a queue, and whether it is there at all. */
export class Probe {
  lowest = Number.POSITIVE_INFINITY
  #samples: number[] = []
  #sampledAt = 0

  /** The round trip now, unless none has ended since `since`. A lost packet makes one late, so it is the lower of two. */
  delay(since: number): number | undefined {
    return this.#sampledAt >= since && this.#samples.length > 0 ? Math.min(...this.#samples) : undefined
  }

  /** Runs until `call` ends. `onReturn` hears that the path answers again, and since when it had not. */
  async run(call: Call, root: URL, onReturn: (silentSince: number) => void): Promise<void> {
    // Any answer will do, so an older server's 404 does too.
    const url = new URL(`${withoutHistory(root)}api/ping`, root)
    const line = {}
    let isConnected = false
    let silentSince: number | undefined
    while (!call.signal.aborted) {
      const startedAt = performance.now()
      const aside = call.aside()
      const usual = Math.max(0, ...this.#samples) || Math.min(call.roundTrip, PATIENCE.least)
      const timer = setTimeout(aside.end, Math.max(PATIENCE.least, PATIENCE.roundTrips * usual))
      const response = await aside.call.attempt({ method: 'GET', url, line }).catch(() => undefined)
      const elapsed = performance.now() - startedAt
      clearTimeout(timer)
      await response?.bytes().catch(() => {})
      aside.end()
      if (!response) {
        call.transport.hangUp?.(line)
        silentSince ??= startedAt
      } else if (silentSince !== undefined) {
        onReturn(silentSince)
        silentSince = undefined
      } else if (isConnected) this.#note(elapsed)
      isConnected = response !== undefined
      // A server that turns connections away is not asked twenty times a second.
      const interval =
        response && response.status !== 429 && response.status < 500 ? SHORTEST_INTERVAL : PATIENCE.least / 2
      await new Wakeup().wait(call.signal, Math.max(0, interval - elapsed))
    }
    call.transport.hangUp?.(line)
  }

  #note(sample: number): void {
    this.#samples = [...this.#samples.slice(-1), sample]
    this.#sampledAt = performance.now()
    this.lowest = Math.min(this.lowest, sample)
  }
}
