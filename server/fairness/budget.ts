/**
 * Something that all callers share, such as memory or connections. While there is room, anybody may take it. When there is
 * none, the party that holds the most loses its newest claim to one that holds less. So a caller who is alone can use all
 * of it, and a caller who stalls keeps no more than an even share from the others.
 */
import type { Party } from './party.js'

export interface Claim {
  party: Party
  readonly amount: number
  /** Ends the work that holds the claim. Without it, the claim cannot be pushed out. */
  onPushedOut: (() => void) | undefined
  /** False if it does not fit. */
  take(amount: number): boolean
  release(): void
}

export class Budget {
  /** Oldest first. */
  readonly #claims = new Set<Claim>()
  readonly #margin: number
  #left: number

  /** A party loses a claim only if it holds more than `margin` over the other. Equals would push each other out for ever. */
  constructor(size: number, margin: number) {
    this.#left = size
    this.#margin = margin
  }

  get left(): number {
    return this.#left
  }

  open(party: Party, onPushedOut?: () => void): Claim {
    let isReleased = false
    const claim = {
      party,
      amount: 0,
      onPushedOut,
      take: (amount: number): boolean => {
        if (isReleased || !this.#makeRoom(claim.party, amount)) return false
        this.#left -= amount
        claim.amount += amount
        this.#claims.add(claim)
        return true
      },
      release: (): void => {
        isReleased = true
        this.#left += claim.amount
        claim.amount = 0
        this.#claims.delete(claim)
      },
    }
    return claim
  }

  #makeRoom(party: Party, amount: number): boolean {
    while (amount > this.#left) {
      const loser = this.#loserTo(party.path, [...this.#claims], 0)
      if (!loser) return false
      loser.release()
      loser.onPushedOut?.()
    }
    return true
  }

  /** Looks among the groups at `level`, and then within the asker's own. Without `asker`, any claim may lose. */
  #loserTo(asker: Party['path'] | undefined, claims: Claim[], level: number): Claim | undefined {
    const groups = new Map<string | undefined, { claims: Claim[]; total: number }>()
    for (const claim of claims) {
      const key = claim.party.path[level]
      const group = groups.get(key) ?? { claims: [], total: 0 }
      groups.set(key, group)
      group.claims.push(claim)
      group.total += claim.amount
    }
    const own = asker && groups.get(asker[level])
    const least = asker ? (own?.total ?? 0) + this.#margin : 0
    const larger = [...groups]
      .filter(([, { total }]) => total > least)
      .sort(([, a], [, b]) => b.total - a.total)
    for (const [key, group] of larger) {
      const loser =
        key === undefined
          ? group.claims.findLast(({ onPushedOut }) => onPushedOut)
          : this.#loserTo(undefined, group.claims, level + 1)
      if (loser) return loser
    }
    return own && level + 1 < asker.length ? this.#loserTo(asker, own.claims, level + 1) : undefined
  }
}
