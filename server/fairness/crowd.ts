/** Counts transfers by party, so that buffers are divided among the parties first, and then among each one's transfers. */
export class Crowd {
  readonly #counts = new Map<string, number>()

  /** Returns the way to leave. */
  enter(party: string): () => void {
    this.#counts.set(party, this.countOf(party) + 1)
    return () => {
      const left = this.countOf(party) - 1
      if (left === 0) this.#counts.delete(party)
      else this.#counts.set(party, left)
    }
  }

  get parties(): number {
    return this.#counts.size
  }

  countOf(party: string): number {
    return this.#counts.get(party) ?? 0
  }

  /** One of this party's transfers gets one part in this many. */
  sizeFor(party: string): number {
    return this.parties * this.countOf(party)
  }
}
