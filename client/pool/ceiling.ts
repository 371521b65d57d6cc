import { HEADER } from '../../protocol/wire.js'
import type { Response } from '../http/messages.js'

/** How long a limit is kept to before it is tried again. It may have been only a restart. */
const RESPITE = { first: 2000, longest: 64_000 }
/** Some room is left for the call's other requests. */
const MARGIN = 0.85

/** How many connections the server, or a proxy before it, is willing to serve. */
export class Ceiling {
  /** As the server has stated it. */
  #share = Number.POSITIVE_INFINITY
  #found = Number.POSITIVE_INFINITY
  #until = Number.NEGATIVE_INFINITY
  #respite: number = RESPITE.first

  get value(): number {
    return performance.now() < this.#until ? Math.min(this.#found, this.#share) : Math.max(2, this.#share)
  }

  hear({ header }: Response): void {
    this.#share = Number(header(HEADER.connections)) || this.#share
  }

  /** A connection has been turned away while `working` others were not. */
  lowerTo(working: number): void {
    const now = performance.now()
    if (now >= this.#until) {
      const isSameLimit = now - this.#until < this.#respite && this.#found > 1
      this.#respite = isSameLimit ? Math.min(RESPITE.longest, 2 * this.#respite) : RESPITE.first
      this.#found = Number.POSITIVE_INFINITY
      this.#until = now + this.#respite
    }
    this.#found = Math.min(this.#found, Math.max(1, Math.floor(working * MARGIN)))
  }
}
