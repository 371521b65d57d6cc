import { awakeTime } from '../../platform/awake-time.js'

/** The connection has gone silent. */
export class Silence extends Error {}

/**
 * Tells a silent connection from a slow one. undici's own time-outs would not do: its proxy pools drop them,
 * and it takes a body that is still draining from the system's buffers for silence.
 */
export class StallWatch {
  /** While true, it is this end that holds things up. */
  isHeldUp = false
  readonly #timer: NodeJS.Timeout
  #hasStirred = false

  /** `allowance` is how long the request's body may take to arrive. The silence counts from then. */
  constructor(timeout: number, allowance: () => number, onSilence: (silence: Silence) => void) {
    const startedAt = awakeTime()
    let quietSince = startedAt
    const look = (): void => {
      const now = awakeTime()
      if (this.#hasStirred || this.isHeldUp) quietSince = now
      this.#hasStirred = false
      if (now - Math.max(quietSince, startedAt + allowance()) < timeout) return
      this.stop()
      onSilence(new Silence())
    }
    this.#timer = setInterval(look, Math.min(1000, timeout / 8)).unref()
  }

  stir(): void {
    this.#hasStirred = true
  }

  stop(): void {
    clearInterval(this.#timer)
  }
}
