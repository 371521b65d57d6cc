import { HEADER } from '../../protocol/wire.js'
import type { Response } from '../http/messages.js'

/** How long a limit is kept to before it is tried again: after every connection was refused, which is a restart, and otherwise. */
const RESPITE = { outage: 2000, first: 5000, growth: 3, longest: 120_000 }
/** After that it doubles in this time. */
const DOUBLING = 1500
/** Some room is left for the call's other requests. */
const MARGIN = 0.85

/** So many connections worked at that moment, and no more are tried for the time of the respite. */
interface Limit {
  found: number
  at: number
  respite: number
}

/** How many connections the server, or a proxy before it, is willing to serve. */
export class Ceiling {
  /** As the server has stated it. */
  #share = Number.POSITIVE_INFINITY
  #limit: Limit = { found: Number.POSITIVE_INFINITY, at: Number.NEGATIVE_INFINITY, respite: 0 }
  /** The latest refusals. If they leave no connection working, they say nothing about a limit, and the one before them stands. */
  #burst = { at: Number.NEGATIVE_INFINITY, before: this.#limit, isOutage: false }

  get value(): number {
    const now = performance.now()
    if (this.#burst.isOutage && now < this.#burst.at + RESPITE.outage) return 1
    const { found, at, respite } = this.#limit
    const past = now - at - respite
    if (past < 0) return Math.min(found, this.#share)
    return Math.min(Math.ceil(found * 2 ** (past / DOUBLING)), Math.max(2, this.#share))
  }

  hear({ header }: Response): void {
    this.#share = Number(header(HEADER.connections)) || this.#share
  }

  /** A connection has been turned away while `working` others were not. */
  lowerTo(working: number): void {
    const now = performance.now()
    if (now >= this.#burst.at + RESPITE.outage)
      this.#burst = { at: now, before: this.#limit, isOutage: false }
    this.#burst.at = now
    this.#burst.isOutage ||= working === 0
    const found = Math.max(1, Math.floor(working * MARGIN))
    this.#limit = this.#burst.isOutage ? this.#burst.before : lowered(this.#limit, found, now)
  }
}

function lowered(limit: Limit, found: number, now: number): Limit {
  const { at, respite } = limit
  if (now <= at + respite) return { ...limit, found: Math.min(limit.found, found) }
  const isSameLimit = now < at + 3 * respite
  return {
    found,
    at: now,
    respite: isSameLimit ? Math.min(RESPITE.longest, RESPITE.growth * respite) : RESPITE.first,
  }
}
