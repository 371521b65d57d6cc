import { HEADER } from '../../protocol/wire.js'
import type { Response } from '../http/messages.js'

/** How long a limit is kept to before it is tried again: after every connection was refused, which is a restart, and otherwise. */
const RESPITE = { outage: 2000, first: 5000, growth: 3, longest: 120_000 }
/** After that it doubles in this time. */
const DOUBLING = 1500
/** Some room is left for the call's other requests. */
const MARGIN = 0.85

/** How many connections the server, or a proxy before it, is willing to serve. */
export class Ceiling {
  /** As the server has stated it. */
  #share = Number.POSITIVE_INFINITY
  #found = Number.POSITIVE_INFINITY
  #foundAt = Number.NEGATIVE_INFINITY
  #respite = 0
  #wasOutage = false

  get value(): number {
    const past = performance.now() - this.#foundAt - (this.#wasOutage ? RESPITE.outage : this.#respite)
    const tried = this.#wasOutage ? Number.POSITIVE_INFINITY : Math.ceil(this.#found * 2 ** (past / DOUBLING))
    return past < 0 ? Math.min(this.#found, this.#share) : Math.min(tried, Math.max(2, this.#share))
  }

  hear({ header }: Response): void {
    this.#share = Number(header(HEADER.connections)) || this.#share
  }

  /** A connection has been turned away while `working` others were not. */
  lowerTo(working: number): void {
    const now = performance.now()
    const held = this.#wasOutage ? RESPITE.outage : this.#respite
    if (now > this.#foundAt + held) {
      const isSameLimit = !this.#wasOutage && now < this.#foundAt + 3 * held
      this.#respite = isSameLimit ? Math.min(RESPITE.longest, RESPITE.growth * held) : RESPITE.first
      this.#found = Number.POSITIVE_INFINITY
      this.#foundAt = now
      this.#wasOutage = false
    }
    this.#wasOutage ||= working === 0
    this.#found = Math.min(this.#found, Math.max(1, Math.floor(working * MARGIN)))
  }
}
