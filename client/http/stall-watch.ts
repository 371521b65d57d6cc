import { awakeTime } from '../../platform/awake-time.js'
import { MiB } from '../../protocol/wire.js'
import type { Request } from './messages.js'

/** In bytes a millisecond: 64 kbit/s, less the packets' own headers. */
const SLOWEST_LINK = 7
/** How much of a body can lie in buffers along the way, where its progress cannot be seen. */
const MOST_BUFFERED = 8 * MiB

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
  #wasActive = false

  /** `allowance` is how long the request's body may take to arrive. The silence counts from then. */
  constructor(timeout: number, allowance: () => number, onSilence: (silence: Silence) => void) {
    const startedAt = awakeTime()
    let quietSince = startedAt
    const look = (): void => {
      const now = awakeTime()
      if (this.#wasActive || this.isHeldUp) quietSince = now
      this.#wasActive = false
      if (now - Math.max(quietSince, startedAt + allowance()) < timeout) return
      this.stop()
      onSilence(new Silence())
    }
    this.#timer = setInterval(look, Math.min(1000, timeout / 8))
    this.#timer.unref?.()
  }

  noteActivity(): void {
    this.#wasActive = true
  }

  stop(): void {
    clearInterval(this.#timer)
  }
}

interface Wait {
  /** For a `StallWatch`. */
  allowance(): number
  /** Takes the arrival of the answer's headers. */
  until(arrival: Promise<void>): Promise<void>
}

/** How long the bodies on one link may take to arrive. */
export class StallTimeouts {
  #bodiesInFlight = 0
  /** How many bodies in a row have met silence. Those that were sent together count once. */
  #silences = 0

  constructor(private readonly stallTimeout: number) {}

  begin({ length: given, headers, rate }: Request, isAnswered: () => boolean): Wait {
    const length = given ?? Math.min(MOST_BUFFERED, Number(headers?.['content-length'] ?? 0))
    const silences = this.#silences
    let sharing = 1
    return {
      allowance: () => {
        sharing = Math.max(sharing, this.#bodiesInFlight)
        if (isAnswered()) return 0
        // A link that has not been measured may as well be dead, so its timeout grows only with each silence.
        const timeout = this.stallTimeout * 2 ** (1 + silences)
        return rate ? (1.5 * length) / rate : Math.min(timeout, (length * sharing) / SLOWEST_LINK)
      },
      until: async (arrival) => {
        this.#bodiesInFlight += Math.sign(length)
        try {
          await arrival
          if (length > 0) this.#silences = 0
        } catch (error) {
          if (length > 0 && error instanceof Silence) this.#silences = silences + 1
          throw error
        } finally {
          this.#bodiesInFlight -= Math.sign(length)
        }
      },
    }
  }
}
