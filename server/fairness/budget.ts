/**
 * Something that all callers share, such as memory or connections. While there is room, anybody may take it. When there is
 * none, the party that holds the most loses its newest claim to one that holds less. So a caller who is alone can use all
 * of it, and a caller who stalls keeps no more than an even share from the others.
 */

import { Wakeup } from '../../platform/concurrency.js'
import { KiB } from '../../protocol/wire.js'
import type { Party } from './party.js'

/** A claim has stalled once its work has not moved this many bytes in this long. Work that moves must be left to finish. */
const STALLED = { bytes: 64 * KiB, after: 5000 }

export interface Claim {
  party: Party
  readonly amount: number
  readonly movedAt: number
  /** Ends the work that holds the claim. Without it, the claim cannot be pushed out. */
  onPushedOut: (() => void) | undefined
  /** False if it does not fit. */
  take(amount: number): boolean
  /** Tells of bytes that its work has sent. What it takes counts too. */
  moved(bytes: number): void
  /** For work that can no longer be stopped. It first waits while the party's group has half of the budget pinned. */
  pin(signal: AbortSignal): Promise<void>
  release(): void
}

export class Budget {
  /** Oldest first. */
  readonly #claims = new Set<Claim>()
  readonly #size: number
  readonly #margin: number
  readonly #released = new Wakeup()
  #left: number

  /** A party loses a claim that is moving only if it holds more than `margin` over the other: equals would push each other out for ever. */
  constructor(size: number, margin: number) {
    this.#size = this.#left = size
    this.#margin = margin
  }

  get left(): number {
    return this.#left
  }

  open(party: Party, onPushedOut?: () => void): Claim {
    let isReleased = false
    let sinceMoved = 0
    const claim = {
      party,
      amount: 0,
      movedAt: performance.now(),
      onPushedOut,
      take: (amount: number): boolean => {
        if (isReleased || !this.#makeRoom(claim.party, amount)) return false
        this.#left -= amount
        claim.amount += amount
        this.#claims.add(claim)
        claim.moved(amount)
        return true
      },
      moved: (bytes: number): void => {
        sinceMoved += bytes
        if (sinceMoved < STALLED.bytes) return
        sinceMoved = 0
        claim.movedAt = performance.now()
      },
      pin: async (signal: AbortSignal): Promise<void> => {
        while (!signal.aborted && this.#pinnedBy(party) + claim.amount > this.#size / 2)
          await this.#released.wait(signal)
        signal.throwIfAborted()
        claim.onPushedOut = undefined
      },
      release: (): void => {
        isReleased = true
        this.#left += claim.amount
        claim.amount = 0
        this.#claims.delete(claim)
        this.#released.wake()
      },
    }
    return claim
  }

  #pinnedBy({ path }: Party): number {
    let pinned = 0
    for (const { party, amount, onPushedOut } of this.#claims)
      if (!onPushedOut && party.path[0] === path[0]) pinned += amount
    return pinned
  }

  #makeRoom({ path }: Party, amount: number): boolean {
    const hasStalled = ({ movedAt }: Claim): boolean => performance.now() - movedAt > STALLED.after
    while (amount > this.#left) {
      const claims = [...this.#claims]
      const loser =
        loserAmong(claims, 0, { asker: path, margin: this.#margin, mayLose: () => true }) ??
        loserAmong(claims, 0, { asker: path, margin: amount, mayLose: hasStalled })
      if (!loser) return false
      loser.release()
      loser.onPushedOut?.()
    }
    return true
  }
}

interface Contest {
  /** Undefined within a group that has been found to hold too much. */
  asker: Party['path'] | undefined
  margin: number
  mayLose(claim: Claim): boolean
}

/** Looks among the groups at `level` of their parties' paths, largest first, and then within the asker's own. */
function loserAmong(claims: Claim[], level: number, contest: Contest): Claim | undefined {
  const { asker, margin, mayLose } = contest
  const groups = new Map<string | undefined, { claims: Claim[]; total: number }>()
  for (const claim of claims) {
    const key = claim.party.path[level]
    const group = groups.get(key) ?? { claims: [], total: 0 }
    groups.set(key, group)
    group.claims.push(claim)
    group.total += claim.amount
  }
  const own = asker && groups.get(asker[level])
  const least = asker ? (own?.total ?? 0) + margin : 0
  const larger = [...groups]
    .filter(([, { total }]) => total > least)
    .sort(([, a], [, b]) => b.total - a.total)
  for (const [key, group] of larger) {
    const loser =
      key === undefined
        ? group.claims.findLast((claim) => claim.onPushedOut && mayLose(claim))
        : loserAmong(group.claims, level + 1, { ...contest, asker: undefined })
    if (loser) return loser
  }
  return own && level + 1 < asker.length ? loserAmong(own.claims, level + 1, contest) : undefined
}
