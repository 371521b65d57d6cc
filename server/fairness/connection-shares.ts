import { Problem } from '../../protocol/problems.js'
import { HEADER, LIMITS } from '../../protocol/wire.js'
import type { Exchange } from '../http/exchange.js'
import { Crowd } from './crowd.js'

/** Two pools at their largest, or one that is replacing its connections after an outage. */
const LARGEST_SHARE = 256

/** How many requests one caller may have under way. Many people may hold one link, so each address counts by itself. */
export class ConnectionShares {
  readonly #pieces = new Crowd()
  readonly #visitors = new Crowd()

  constructor(private readonly maxConnections: number) {}

  /** Counts a request through a link. Returns the way to end that. */
  admitVisitor({ party }: Exchange): () => void {
    if (this.#visitors.placeOf(party).count >= LIMITS.visitorRequests) throw tooMany(LIMITS.visitorRequests)
    return this.#visitors.enter(party)
  }

  /**
   * Runs `work`, which serves one piece and is given a name for the caller. Pools may have half of the server's
   * connections, divided evenly among the callers who have one at work, and the answer tells each their share.
   */
  async admit<T>({ ctx, party }: Exchange, work: (caller: string) => Promise<T>): Promise<T> {
    const { count, parts } = this.#pieces.placeOf(party)
    const share = Math.max(1, Math.min(LARGEST_SHARE, Math.floor(this.maxConnections / 2 / parts)))
    ctx.set(HEADER.connections, String(share))
    if (count >= share) throw tooMany(share)
    const leave = this.#pieces.enter(party)
    try {
      return await work(party.path.join(' '))
    } finally {
      leave()
    }
  }
}

function tooMany(share: number): Problem {
  return new Problem(
    'too_many_connections',
    `Your share of this server's connections is ${share}. Use fewer.`,
  )
}
