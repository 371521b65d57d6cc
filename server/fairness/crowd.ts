import type { Party } from './party.js'

interface Group {
  /** How many transfers it has, with those of its members. */
  count: number
  members: Map<string, Group>
}

/** Counts transfers, so that something can be divided evenly at each level of their parties' paths. */
export class Crowd {
  readonly #all: Group = { count: 0, members: new Map() }

  /** Returns the way to leave. */
  enter(party: Party): () => void {
    this.#add(party, 1)
    return () => this.#add(party, -1)
  }

  /** `count` is the party's own transfers. It gets one part in `parts`, as it would if it has none yet. */
  placeOf({ path }: Party): { count: number; parts: number } {
    let group: Group | undefined = this.#all
    let parts = 1
    for (const key of path) {
      const member: Group | undefined = group?.members.get(key)
      parts *= (group?.members.size ?? 0) + (member ? 0 : 1)
      group = member
    }
    return { count: group?.count ?? 0, parts }
  }

  /** One of this party's transfers gets one part in this many. */
  sizeFor(party: Party): number {
    const { count, parts } = this.placeOf(party)
    return count * parts
  }

  #add({ path }: Party, change: 1 | -1): void {
    let group = this.#all
    for (const key of path) {
      const member = group.members.get(key) ?? { count: 0, members: new Map() }
      member.count += change
      if (member.count > 0) group.members.set(key, member)
      else group.members.delete(key)
      group = member
    }
  }
}
