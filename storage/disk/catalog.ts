/**
 * What this process knows of the directory: a cache of recent records, and an index of all of them. Every change reaches the
 * disk first, and shows here only afterwards. At the start, a saved index is used if the directory has not changed since.
 * Otherwise it is compared with the directory's names, and the records that it lacks are read. Single files are served
 * meanwhile, and lists wait.
 */
import { forEachLimited, markHandled, Wakeup } from '../../platform/concurrency.js'
import { UploadLocks } from '../locks.js'
import type { Change } from '../store.js'
import { isNameless } from '../upload.js'
import { Watchers } from '../watchers.js'
import { type Entry, entryOf, isFinal } from './index/entry.js'
import { FileIndex } from './index/file-index.js'
import { NameLog } from './index/name-log.js'
import { isStorableId, type Layout } from './layout.js'
import type { DiskUpload } from './record-format.js'
import { Records } from './records.js'
import { eachName, scan } from './scan.js'

const CACHED_RECORDS = 2000
/** Any more that are put back are found at the next start. */
const MOST_VANISHED = 100_000
/** The directory is at rest once it has not changed for this long, which is more than any clock's grain. */
const REST = 2500
/** While it reads a whole directory, the index makes snapshots this many times more rarely. */
const SCAN_SLACK = 3

export class Catalog {
  readonly records: Records
  readonly locks = new UploadLocks()
  readonly watchers = new Watchers<Change>()
  /** Settles once the index has every upload. Single ones can be served and changed meanwhile. */
  readonly indexed: Promise<void>
  readonly #names: NameLog
  /** Until the index has every upload: what was last known of those that it may lack. */
  #lastKnown: Promise<Map<string, Entry>> | undefined
  #loggedSnapshot: unknown
  readonly #cache = new Map<string, Promise<DiskUpload | undefined>>()
  /** Uploads whose files were removed by hand, and may be put back. */
  readonly #vanished = new Set<string>()
  readonly #loading = new Set<string>()
  readonly #removing = new Set<string>()
  readonly #closing = new AbortController()
  readonly #background: Promise<unknown>
  #isIndexed = false
  #trimAt = CACHED_RECORDS
  #removedDuringScan: Set<string> | undefined = new Set()

  /** `unread` is given if the loaded index is current, and has the ids that it lacks. */
  private constructor(
    private readonly layout: Layout,
    readonly index: FileIndex,
    unread: string[] | undefined,
  ) {
    this.#names = new NameLog(layout)
    this.#lastKnown = this.#names.begin().then(() => this.#names.read())
    this.records = new Records(layout, (id) => index.prepareChange(id))
    this.indexed = markHandled(
      (unread ? this.#readEach(unread) : this.#reconcile()).then(() => {
        this.#isIndexed = !this.#closing.signal.aborted
        if (this.#isIndexed) this.#lastKnown = undefined
      }),
    )
    const keep = async (): Promise<void> => {
      await this.indexed
      // Even a current index misses what was put in or taken out by hand while it was in use.
      await Promise.allSettled([this.#saveAtRest(), unread && this.#sleep().then(() => this.#reconcile())])
    }
    this.#background = keep().catch(() => {})
  }

  static async open(layout: Layout, indexStep?: number): Promise<Catalog> {
    const index = new FileIndex(layout, indexStep)
    return new Catalog(layout, index, await index.load())
  }

  /** Once every record has been read, this needs no look at the disk. */
  has(id: string): boolean | Promise<boolean> {
    return this.#isIndexed ? this.index.has(id) : this.get(id).then(Boolean)
  }

  get(id: string): Promise<DiskUpload | undefined> {
    const cached = this.#cache.get(id)
    if (cached) return cached
    if (!isStorableId(id)) return Promise.resolve(undefined)
    const loading = this.#load(id)
    const settle = (upload?: DiskUpload): void => {
      this.#loading.delete(id)
      if (this.#cache.get(id) !== loading) return
      if (!upload) this.#cache.delete(id)
      else if (!upload.sha256 || upload.failure || !this.index.isInSnapshot(id))
        this.index.set(entryOf(upload))
      this.#trim()
    }
    this.#cache.set(id, loading)
    this.#loading.add(id)
    loading.then(settle, () => settle())
    return loading
  }

  /** Like `get`, but from the disk, unless the upload is unfinished or being changed. */
  async reread(id: string): Promise<DiskUpload | undefined> {
    const cached = await this.#cache.get(id)?.catch(() => undefined)
    if (cached?.sha256 && !this.locks.isTaken(id) && !this.#loading.has(id)) this.#cache.delete(id)
    return this.get(id)
  }

  async save(upload: DiskUpload): Promise<void> {
    await this.records.save(upload)
    await this.show([upload])
  }

  /** For uploads whose records have just been written. They show at once, and their names outlive a kill once this settles. */
  show(uploads: DiskUpload[]): Promise<void> {
    for (const upload of uploads) {
      const entry = entryOf(upload)
      this.#names.add(entry)
      this.showProgress(upload, entry)
    }
    return this.#names.written()
  }

  showProgress(upload: DiskUpload, entry: Entry = entryOf(upload)): void {
    this.#cache.set(upload.id, Promise.resolve(upload))
    this.#trim()
    this.index.set(entry)
    if (this.#isIndexed) void this.index.compactIfDue()
    this.watchers.tell({ upload })
  }

  /** Its readers take it for gone from the start, so `first` may remove what it is made of. */
  async remove(upload: DiskUpload, first?: () => Promise<void>): Promise<void> {
    this.#removing.add(upload.id)
    try {
      await first?.()
      await this.records.remove(upload.id)
      this.#cache.delete(upload.id)
    } finally {
      this.#removing.delete(upload.id)
    }
    this.#removedDuringScan?.add(upload.id)
    this.#names.needsRewrite = true
    this.index.delete(entryOf(upload))
    if (this.#isIndexed) void this.index.compactIfDue()
    this.watchers.tell({ upload, removed: true })
  }

  /** Whether it has been removed since it was seen, or is being. An upload key may have brought its id back. */
  async isGone({ id, createdAt }: DiskUpload): Promise<boolean> {
    return this.#removing.has(id) || (await this.get(id))?.createdAt !== createdAt
  }

  async close(): Promise<void> {
    this.#closing.abort()
    await Promise.allSettled([this.locks.close(), this.#background])
    await this.index.compactIfDue(Number.POSITIVE_INFINITY)
    if (this.#isIndexed) {
      await this.index.files
        .stamp()
        .then((stamp) => this.index.save(stamp))
        .catch(() => {})
      await this.#tidyNames()
    }
    await Promise.all([this.index.close(), this.#names.written()])
  }

  async #load(id: string): Promise<DiskUpload | undefined> {
    const listed = this.index.recent.get(id)
    const upload = await this.records.load(id, () => this.#recall(id))
    if (upload && !upload.failure) return upload
    const isUnchanged = this.index.recent.get(id) === listed && !this.locks.isTaken(id)
    if (!upload && isUnchanged && (listed ? listed.sha256 && listed.isListed : this.index.isInSnapshot(id))) {
      if (this.#vanished.size < MOST_VANISHED) this.#vanished.add(id)
      if (listed) this.index.delete(listed)
    }
    if (upload?.isRecordLost && !isNameless(upload)) this.#names.add(entryOf(upload))
    if (!this.index.isInSnapshot(id)) return upload
    // So that the damage is still known after a crash.
    if (upload) await this.index.files.markStale(id).catch(() => {})
    else if (!this.locks.isTaken(id)) await this.index.evict((entry) => entry.id === id)
    return upload
  }

  /** What was last known of an upload whose record is lost. */
  async #recall(id: string): Promise<Entry | undefined> {
    const logged = (await this.#lastKnown)?.get(id)
    const recent = this.index.recent.get(id)
    // One that is not listed is being created, and has no record yet.
    if (recent) return recent.isListed && !recent.isNameless ? recent : undefined
    if (logged || !this.index.isInSnapshot(id)) return logged
    for await (const entries of this.index.snapshot.entries()) {
      const found = entries.find((entry) => entry.id === id)
      if (found) return found
    }
    return undefined
  }

  /** Brings the index in line with the directory's listing, reading only the records that it lacks. */
  async #reconcile(): Promise<void> {
    const { index } = this
    const { snapshot } = index
    const { signal } = this.#closing
    const filesSeen = new Uint8Array(snapshot.ids.size)
    const lastKnown = await this.#lastKnown
    const unknown: string[] = []
    const see = (name: string): void => {
      const id = name.endsWith('.json') ? name.slice(0, -'.json'.length) : undefined
      const place = snapshot.ids.indexOf(id ?? name)
      if (place >= 0) filesSeen[place] = (filesSeen[place] as number) + 1
      else if (id && !index.has(id)) unknown.push(id)
    }
    await eachName(this.layout.root, see, signal)
    // Only a start after a crash can have stale entries; a saved index has removed them.
    const stale = new Set(this.#isIndexed ? [] : index.files.stale)
    if (filesSeen.some((count) => count !== 2) || stale.size > 0) {
      const isStale = (entry: Entry): boolean => {
        const { id } = entry
        if (filesSeen[snapshot.ids.indexOf(id)] === 2 && !stale.has(id)) return false
        unknown.push(id)
        if (!lastKnown?.has(id)) lastKnown?.set(id, entry)
        return true
      }
      await index.evict(isStale, snapshot)
    }
    const found = async (entries: Entry[]): Promise<void> => {
      for (const entry of entries)
        if (isFinal(entry) && !index.has(entry.id) && !this.#removedDuringScan?.has(entry.id))
          index.set(entry)
      await index.compactIfDue(SCAN_SLACK)
    }
    // Those that the snapshot had may have lost their data, which only a closer look shows.
    const suspect = unknown.filter((id) => snapshot.ids.indexOf(id) >= 0)
    const fresh = suspect.length === 0 ? unknown : unknown.filter((id) => snapshot.ids.indexOf(id) < 0)
    const others = await scan(this.layout.root, fresh, found, signal)
    this.#removedDuringScan = undefined
    // A file whose record is gone altogether shows only in the log.
    const unseen = [...(lastKnown?.keys() ?? [])].filter((id) => !index.has(id))
    await this.#readEach([...new Set([...others, ...suspect, ...unseen])])
    void index.compactIfDue()
  }

  /** One that cannot be loaded now must not hide the rest. Asking for it by id reports why. */
  #readEach(ids: string[]): Promise<void> {
    return forEachLimited(ids, 8, async (id) => {
      if (this.#closing.signal.aborted) return
      if (!this.index.has(id) && !this.locks.isTaken(id) && !this.#loading.has(id)) this.#cache.delete(id)
      await this.get(id).catch(() => {})
    })
  }

  /** Saves the index whenever the directory has come to rest, so that even a kill then costs no scan. */
  async #saveAtRest(): Promise<void> {
    for (let [last, saved] = ['', '']; !this.#closing.signal.aborted; await this.#sleep()) {
      const stamp = await this.index.files.stamp()
      if (stamp === last && stamp !== saved && this.records.writing === 0) {
        await this.#readEach([...this.#vanished])
        for (const id of this.#vanished) if (this.index.has(id)) this.#vanished.delete(id)
        await this.index.save(stamp).catch(() => {})
        saved = stamp
      }
      if (stamp === last || this.#loggedSnapshot !== this.index.snapshot) await this.#tidyNames()
      last = stamp
    }
  }

  async #tidyNames(): Promise<void> {
    if (!this.#names.needsRewrite && this.#loggedSnapshot === this.index.snapshot) return
    this.#loggedSnapshot = this.index.snapshot
    await this.#names.rewrite(() => this.index.recent.values())
  }

  #sleep(): Promise<void> {
    return new Wakeup().wait(this.#closing.signal, REST)
  }

  /** An upload that is being loaded or changed stays, because its files may be ahead of what is durable. */
  #trim(): void {
    if (this.#cache.size <= this.#trimAt) return
    for (const id of this.#cache.keys()) {
      if (this.#cache.size <= CACHED_RECORDS / 2) break
      if (!this.#loading.has(id) && !this.locks.isTaken(id)) this.#cache.delete(id)
    }
    this.#trimAt = this.#cache.size + CACHED_RECORDS / 2
  }
}
