import { Wakeup } from '../../platform/concurrency.js'
import { withoutHistory } from '../api/history.js'
import type { Call } from '../http/call.js'

const SHORTEST_INTERVAL = 50
/** When a probe counts as late. */
const TIMEOUT = { least: 1200, roundTrips: 6 }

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
    let line: object | undefined
    let silentSince: number | undefined
    while (!call.signal.aborted) {
      const startedAt = performance.now()
      const own = line ?? {}
      const round = call.child()
      const asking = ask(round.call, url, own)
      const answered = await Promise.race([asking, this.#askAfresh(round.call, url)])
      round.end()
      const elapsed = performance.now() - startedAt
      if (answered !== own) call.transport.hangUp?.(own)
      if (answered !== own) silentSince ??= startedAt
      // The first answer on a connection has waited for that to open.
      else if (line) this.#note(elapsed)
      if (answered && silentSince !== undefined) onReturn(silentSince)
      if (answered) silentSince = undefined
      line = answered
      await new Wakeup().wait(call.signal, Math.max(0, (line ? SHORTEST_INTERVAL : TIMEOUT.least) - elapsed))
    }
    if (line) call.transport.hangUp?.(line)
  }

  /**
   * A late probe may be in a long queue, or on a dead path, where TCP waits ever longer before it tries again. A new
   * connection that is answered first shows the second. Returns that connection, or nothing once `call` ends.
   */
  async #askAfresh(call: Call, url: URL): Promise<object | undefined> {
    const usual = this.delay(0) ?? Math.min(call.roundTrip, TIMEOUT.least)
    const timeout = Math.max(TIMEOUT.least, TIMEOUT.roundTrips * usual)
    await new Wakeup().wait(call.signal, timeout)
    while (!call.signal.aborted) {
      const line = {}
      const attempt = call.child()
      const timeUp = new Wakeup().wait(attempt.call.signal, timeout)
      if (await Promise.race([ask(attempt.call, url, line).then((answered) => answered ?? timeUp), timeUp]))
        return line
      attempt.end()
      call.transport.hangUp?.(line)
    }
    return undefined
  }

  #note(sample: number): void {
    this.#samples = [...this.#samples.slice(-1), sample]
    this.#sampledAt = performance.now()
    this.lowest = Math.min(this.lowest, sample)
  }
}

/** Returns `line` if it has had an answer that does not turn it away. */
async function ask(call: Call, url: URL, line: object): Promise<object | undefined> {
  try {
    const response = await call.attempt({ method: 'GET', url, line })
    await response.bytes()
    return response.status === 429 || response.status >= 500 ? undefined : line
  } catch {
    return undefined
  }
}
