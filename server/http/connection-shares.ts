import { Problem } from '../../protocol/problems.js'
import { HEADER } from '../../protocol/wire.js'
import type { Settings } from '../options.js'
import { clientAddress } from './addresses.js'
import type { Exchange } from './exchange.js'

/** Two pools at their largest, or one that is replacing its connections after an outage. */
const LARGEST_SHARE = 256

/** Pools may have half of the server's connections, divided evenly among the callers who have one at work. */
export class ConnectionShares {
  readonly #settings: Settings
  readonly #inUse = new Map<string, number>()

  constructor(settings: Settings) {
    this.#settings = settings
  }

  /** Runs `work`, which serves one piece, and tells the caller their share. It is given a name for the caller. */
  async admit<T>(exchange: Exchange, work: (caller: string) => Promise<T>): Promise<T> {
    const { ctx, caller } = exchange
    const inUse = this.#inUse
    // Many people may hold one link, or use an open server.
    const key = JSON.stringify(
      caller.user !== null && !caller.link
        ? caller.user
        : [caller.link?.id, clientAddress(ctx, this.#settings)],
    )
    const own = inUse.get(key) ?? 0
    const callers = inUse.size + (own === 0 ? 1 : 0)
    const share = Math.max(
      1,
      Math.min(LARGEST_SHARE, Math.floor(this.#settings.maxConnections / 2 / callers)),
    )
    ctx.set(HEADER.connections, String(share))
    if (own >= share)
      throw new Problem(
        'too_many_connections',
        `Your share of this server's connections is ${share}. Use fewer.`,
      )
    inUse.set(key, own + 1)
    try {
      return await work(key)
    } finally {
      const left = (inUse.get(key) as number) - 1
      if (left === 0) inUse.delete(key)
      else inUse.set(key, left)
    }
  }
}
