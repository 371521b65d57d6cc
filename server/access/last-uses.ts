/** When each token was last used. It is kept apart from the token, so that noting a use can never bring a revoked one back. */
import { boundedMap } from '../../platform/bounded-map.js'
import { LIMITS } from '../../protocol/wire.js'
import type { Registry } from '../../storage/store.js'
import { keyOfUser } from './profiles.js'
import { tokenIdOf } from './tokens.js'

const COLLECTION = 'token-uses'
const PRECISION = 60_000
const MOST_KEPT = 2 * (LIMITS.tokens + LIMITS.sessions)

/** One user's, the latest first. */
export type Uses = { id: string; at: number; address: string }[]

export class LastUses {
  readonly #noted = boundedMap<true>(10_000, { ttl: PRECISION })
  readonly #writes = new Set<Promise<unknown>>()

  constructor(private readonly registry: Registry) {}

  /** No request waits for this, or fails by it. */
  note(user: string, hash: string, address: string): void {
    if (this.#noted.has(hash)) return
    this.#noted.set(hash, true)
    const use = { id: tokenIdOf(hash), at: Date.now(), address }
    const write = this.registry
      .update<Uses>(COLLECTION, keyOfUser(user), (uses = []) =>
        [use, ...uses.filter(({ id }) => id !== use.id)].slice(0, MOST_KEPT),
      )
      .catch(() => {})
      .finally(() => this.#writes.delete(write))
    this.#writes.add(write)
  }

  /** In the order of `users`. */
  async of(users: string[]): Promise<Uses[]> {
    await Promise.all(this.#writes)
    const keys = users.map(keyOfUser)
    const found = await this.registry.getMany<Uses>(COLLECTION, keys)
    return keys.map((key) => found.get(key) ?? [])
  }
}
