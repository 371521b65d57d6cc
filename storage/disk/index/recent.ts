import { COMPARE, type Order } from '../../listing.js'
import { fingerprintsOf } from '../../upload.js'
import { type Entry, firstAfter, Totals } from './entry.js'
import { keyOf } from './fingerprints.js'

const MOST_UNASKED = 2000

/** The part of the index that is in memory: unfinished uploads, and what has changed since the snapshot. */
export class Recent {
  /** Room promised to uploads in flight and not yet written. */
  owed = 0
  readonly entries = new Map<string, Entry>()
  /** Entries of the snapshot that no longer hold. */
  readonly removed = new Map<string, Entry>()
  /** What `entries` add to the snapshot's totals, less what `removed` takes away. */
  readonly totals = new Totals()
  /** The ids of `entries`, by the keys of their fingerprints. */
  readonly byFingerprint = new Map<string, Set<string>>()
  /** Those of `entries` that are damaged or nameless, and not retired. A snapshot has none. */
  readonly damaged = new Set<Entry>()
  /** Each order is sorted when it is asked for, and kept so unless many entries change before it is again. */
  readonly #sorted = new Map<Order, Entry[]>()
  #unasked = 0

  set(entry: Entry): void {
    const known = this.entries.get(entry.id)
    if (known && COMPARE.name(known, entry) === 0) {
      this.#count(known, -1)
      this.#count(
        Object.assign(known, { invitation: undefined, kind: undefined, executable: undefined }, entry),
        1,
      )
      return
    }
    this.delete(entry.id)
    this.entries.set(entry.id, entry)
    this.#count(entry, 1)
    this.#resort(entry, (sorted, index) => sorted.splice(index, 0, entry))
  }

  delete(id: string): void {
    const entry = this.entries.get(id)
    if (!entry) return
    this.entries.delete(id)
    this.#count(entry, -1)
    this.#resort(entry, (sorted, index) => sorted.splice(index - 1, 1))
  }

  removeFromSnapshot(entry: Entry): void {
    if (this.removed.has(entry.id)) return
    this.removed.set(entry.id, entry)
    this.totals.add(entry, -1)
  }

  inOrder(order: Order): Entry[] {
    const sorted = this.#sorted.get(order) ?? [...this.entries.values()].sort(COMPARE[order])
    this.#sorted.set(order, sorted)
    this.#unasked = 0
    return sorted
  }

  #resort(entry: Entry, change: (sorted: Entry[], index: number) => void): void {
    if (++this.#unasked > MOST_UNASKED) this.#sorted.clear()
    for (const [order, sorted] of this.#sorted) change(sorted, firstAfter(sorted, entry, order))
  }

  #count(entry: Entry, sign: 1 | -1): void {
    this.owed += sign * entry.owed
    this.totals.add(entry, sign)
    if ((entry.damaged || entry.isNameless) && !entry.retired)
      this.damaged[sign > 0 ? 'add' : 'delete'](entry)
    for (const fingerprint of entry.isListed ? fingerprintsOf(entry) : []) {
      const key = keyOf(entry.owner, fingerprint)
      const ids = this.byFingerprint.get(key) ?? new Set<string>()
      if (sign > 0) this.byFingerprint.set(key, ids.add(entry.id))
      else if (ids.delete(entry.id) && ids.size === 0) this.byFingerprint.delete(key)
    }
  }
}
