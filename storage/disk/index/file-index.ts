/**
 * An index of the directory for lists, quotas and expiry. The records are the truth. A small directory's
 * index is all in memory. In a large one, finished files move to a snapshot on disk, so memory stays flat.
 */

import { markHandled } from '../../../platform/concurrency.js'
import { COMPARE } from '../../listing.js'
import type { Account, Usage } from '../../quota.js'
import type { ListQuery } from '../../store.js'
import { type DueQuery, hasExpired, type Retired } from '../../upload.js'
import type { Layout } from '../layout.js'
import { type Entry, entryIn, isFinal, rowOf, Selection } from './entry.js'
import { keyOf } from './fingerprints.js'
import { IndexFiles } from './index-files.js'
import { Recent } from './recent.js'
import { type Block, Snapshot, SnapshotDamaged } from './snapshot.js'

/** This many changes make a new snapshot. Reading as many records again after a crash takes about a second. */
const MOST_RECENT = 30_000
const DUE_AT_ONCE = 10_000
/** Time for lists that began on the last snapshot to end. */
const LINGER = 60_000

export class FileIndex {
  readonly files: IndexFiles
  snapshot: Snapshot = Snapshot.EMPTY
  #recent = new Recent()
  #compacting: Promise<void> | undefined
  readonly #step: number
  #compactAt: number
  #isDamaged = false
  /** The entries on their way into the next snapshot, as they were when it was begun. */
  readonly #frozen = new Map<string, Entry>()

  constructor(layout: Layout, step: number = MOST_RECENT) {
    this.#step = this.#compactAt = step
    this.files = new IndexFiles(layout)
  }

  /** If what it loads is known to be current, returns the ids that must still be read. */
  async load(): Promise<string[] | undefined> {
    const { snapshot, saved } = await this.files.load()
    this.snapshot = snapshot
    for (const row of saved?.removed ?? []) this.#recent.removeFromSnapshot(entryIn(row))
    for (const row of saved?.rows ?? []) this.#recent.set(entryIn(row))
    return saved?.others
  }

  get owed(): number {
    return this.#recent.owed
  }

  used(account: Account): Usage {
    const stored = this.snapshot.totals.of(account)
    const recent = this.#recent.totals.of(account)
    return { content: stored.content + recent.content, records: stored.records + recent.records }
  }

  has(id: string): boolean {
    return this.#recent.entries.has(id) || this.isInSnapshot(id)
  }

  isInSnapshot(id: string): boolean {
    return this.snapshot.ids.indexOf(id) >= 0 && !this.#recent.removed.has(id)
  }

  /** If the snapshot has that id, it must be under the same name, sequence, time and size. */
  set(entry: Entry): void {
    this.#takeOutOfSnapshot(entry)
    this.#recent.set(entry)
  }

  delete(entry: Entry): void {
    this.#takeOutOfSnapshot(entry)
    this.#recent.delete(entry.id)
  }

  /** The entries that the snapshot lacks. */
  get recent(): ReadonlyMap<string, Entry> {
    return this.#recent.entries
  }

  get damaged(): ReadonlySet<Entry> {
    return this.#recent.damaged
  }

  /** Takes out of `snapshot` the entries for which `isStale` holds. It reads all of it. */
  async evict(isStale: (entry: Entry) => boolean, snapshot: Snapshot = this.snapshot): Promise<void> {
    for await (const entries of snapshot.entries())
      for (const entry of entries)
        if (isStale(entry) && this.isInSnapshot(entry.id)) this.#recent.removeFromSnapshot(entry)
  }

  /** Comes before each write of a record. */
  async prepareChange(id: string): Promise<void> {
    if (this.snapshot.ids.indexOf(id) >= 0 || this.#frozen.has(id)) await this.files.markStale(id)
  }

  async list(query: ListQuery, isWanted: (entry: Entry) => boolean): Promise<Entry[]> {
    const recent = this.#recent
    const found: Entry[] = []
    const isCurrent = (entry: Entry): boolean => !recent.removed.has(entry.id) && isWanted(entry)
    const selecting = markHandled(
      this.snapshot.select(new Selection(query, isCurrent)).catch(this.#discardIfDamaged),
    )
    const selection = new Selection(query, isWanted)
    // A search can take long for each name, so it goes through a copy, and lets others in between.
    if (query.search) await selection.collectInTurns([...recent.inOrder(query.order)], found)
    else selection.collect(recent.inOrder(query.order), found)
    const copies = found.map((entry) => ({ ...entry }))
    const stored = await selecting
    return stored.length === 0
      ? copies
      : stored.concat(copies).sort(COMPARE[query.order]).slice(0, query.limit)
  }

  findAlike(owner: string | null, fingerprint: string | number, limit: number): string[] {
    const key = keyOf(owner, fingerprint)
    const { byFingerprint, removed } = this.#recent
    const found: string[] = []
    for (const id of byFingerprint.get(key) ?? []) if (found.push(id) === limit) return found
    for (const id of this.snapshot.fingerprints.idsAt(key))
      if (!removed.has(id) && found.push(id) === limit) break
    return found
  }

  async due(query: DueQuery): Promise<string[]> {
    const { entries, removed } = this.#recent
    const ids: string[] = []
    const hasEnded = ({ retired }: Entry | Block): boolean =>
      retired !== undefined && retired.until < query.now
    const isDue = (entry: Entry): boolean =>
      entry.isUnsettled || hasEnded(entry) || hasExpired(entry.expiry, entry.activeAt, query)
    for (const entry of entries.values()) if (isDue(entry)) ids.push(entry.id)
    const mayHaveDue = (block: Block): boolean => block.oldest < query.finishedBefore || hasEnded(block)
    for await (const block of this.snapshot.entries(mayHaveDue)) {
      for (const entry of block) if (isDue(entry) && !removed.has(entry.id)) ids.push(entry.id)
      if (ids.length >= DUE_AT_ONCE) break
    }
    return ids
  }

  async oldestRetired(owner: string | undefined, limit: number): Promise<Entry[]> {
    const { entries, removed } = this.#recent
    const sequenceOf = (entry: Entry): number => (entry.retired as Retired).sequence
    let oldest: Entry[] = []
    const consider = (more: Entry[]): void => {
      const wanted = more.filter((entry) => entry.retired && (owner === undefined || entry.owner === owner))
      if (wanted.length === 0) return
      oldest = oldest
        .concat(wanted)
        .sort((a, b) => sequenceOf(a) - sequenceOf(b) || COMPARE.name(b, a))
        .slice(0, limit)
    }
    const mayHaveOlder = ({ retired }: Block): boolean => {
      const last = oldest[limit - 1]
      return retired !== undefined && (!last || retired.sequence <= sequenceOf(last))
    }
    consider([...entries.values()])
    for await (const block of this.snapshot.entries(mayHaveOlder))
      consider(block.filter(({ id }) => !removed.has(id)))
    return oldest
  }

  /** Moves finished files to a new snapshot if `slack` times the usual number have changed. It never throws. */
  compactIfDue(slack = 1): Promise<void> | undefined {
    const changes = (): number => this.#recent.entries.size + this.#recent.removed.size
    if (this.#compacting || this.#isDamaged || changes() < this.#compactAt * slack) return this.#compacting
    // On a full disk everything stays in memory for now.
    this.#compacting = this.#compact()
      .catch(this.#discardIfDamaged)
      .catch(() => {})
      .finally(() => {
        this.#compactAt = changes() >= this.#step ? changes() + this.#step : this.#step
        this.#frozen.clear()
        this.#compacting = undefined
      })
    return this.#compacting
  }

  /** `stamp` must be the directory's at a moment when the index had every change. */
  async save(stamp: string): Promise<void> {
    if (this.snapshot === Snapshot.EMPTY || this.#compacting || this.#isDamaged) return
    const entries = [...this.#recent.entries.values()]
    const others = entries.filter((entry) => !isFinal(entry)).map(({ id }) => id)
    const removed = [...this.#recent.removed.values()].map(rowOf)
    await this.files.saveRecent({ stamp, rows: entries.filter(isFinal).map(rowOf), removed, others })
  }

  async close(): Promise<void> {
    await this.#compacting
    await this.snapshot.close()
  }

  /** The snapshot's totals lose the entry as they counted it, which may have been before it was retired. */
  #takeOutOfSnapshot(entry: Entry): void {
    if (!this.isInSnapshot(entry.id)) return
    const wasRetired = this.snapshot.retiredIds.indexOf(entry.id) >= 0
    this.#recent.removeFromSnapshot({ ...entry, retired: wasRetired ? entry.retired : undefined })
  }

  async #compact(): Promise<void> {
    const recent = this.#recent
    const before = this.snapshot
    for (const entry of recent.entries.values()) if (isFinal(entry)) this.#frozen.set(entry.id, { ...entry })
    const removed = new Map(recent.removed)
    const stale = [...this.files.stale]
    const next = await this.files.saveSnapshot(before, [...removed.values()], [...this.#frozen.values()])

    // Only what changed meanwhile stays in memory.
    const rest = new Recent()
    const isUnchanged = (entry: Entry | undefined, frozen: Entry | undefined): boolean =>
      Boolean(
        entry &&
          frozen &&
          isFinal(entry) &&
          entry.createdAt === frozen.createdAt &&
          entry.executable === frozen.executable &&
          entry.retired?.sequence === frozen.retired?.sequence,
      )
    for (const entry of recent.removed.values()) if (!removed.has(entry.id)) rest.removeFromSnapshot(entry)
    for (const frozen of this.#frozen.values())
      if (!isUnchanged(recent.entries.get(frozen.id), frozen)) rest.removeFromSnapshot(frozen)
    for (const entry of recent.entries.values())
      if (!isUnchanged(entry, this.#frozen.get(entry.id))) rest.set(entry)
    this.#recent = rest
    this.snapshot = next
    setTimeout(() => before.close().catch(() => {}), LINGER).unref()
    for (const id of stale)
      if (removed.has(id) && !this.#recent.removed.has(id)) await this.files.unmarkStale(id)
  }

  readonly #discardIfDamaged = async (error: unknown): Promise<never> => {
    if (error instanceof SnapshotDamaged) {
      this.#isDamaged = true
      await this.files.discard()
    }
    throw error
  }
}
