import { forEachLimited } from '../../platform/concurrency.js'
import { UploadLocks } from '../locks.js'
import type { Change } from '../store.js'
import { Watchers } from '../watchers.js'
import { Catalogue } from './catalogue.js'
import { entryOf } from './catalogue-entry.js'
import { isStorableId, type Layout } from './layout.js'
import type { DiskUpload } from './record-format.js'
import { Records } from './records.js'
import { scan } from './scan.js'

const CACHED_RECORDS = 2000

/** What this process knows of the directory. Every change reaches the disk first and is published here after. */
export class Uploads {
  readonly records: Records
  readonly catalogue = new Catalogue()
  readonly locks = new UploadLocks()
  readonly watchers = new Watchers<Change>()
  readonly #layout: Layout
  readonly #cache = new Map<string, Promise<DiskUpload | undefined>>()
  readonly #loading = new Set<string>()
  #isIndexed = false
  #removedDuringScan: Set<string> | undefined = new Set()

  constructor(layout: Layout) {
    this.#layout = layout
    this.records = new Records(layout)
  }

  /** Fills the catalogue. Single uploads can be served and changed meanwhile. */
  async index(signal: AbortSignal): Promise<void> {
    const others = await scan(
      this.#layout.root,
      (entry) => {
        if (!this.catalogue.has(entry.id) && !this.#removedDuringScan?.has(entry.id))
          this.catalogue.set(entry)
      },
      signal,
    )
    this.#removedDuringScan = undefined
    // One that cannot be loaded now must not hide the rest. Asking for it by id reports why.
    await forEachLimited(others, 8, async (id) => signal.aborted || this.get(id).catch(() => {}))
    this.#isIndexed = !signal.aborted
    for (const order of ['name', 'newest'] as const) this.catalogue.inOrder(order)
  }

  /** Once every record has been read, this needs no look at the disk. */
  async has(id: string): Promise<boolean> {
    return this.#isIndexed ? this.catalogue.has(id) : (await this.get(id)) !== undefined
  }

  get(id: string): Promise<DiskUpload | undefined> {
    const cached = this.#cache.get(id)
    if (cached) return cached
    if (!isStorableId(id)) return Promise.resolve(undefined)
    const loading = this.records.load(id)
    const settle = (upload?: DiskUpload): void => {
      this.#loading.delete(id)
      if (this.#cache.get(id) !== loading) return
      if (!upload) this.#cache.delete(id)
      else this.catalogue.set(entryOf(upload))
      this.#trim()
    }
    this.#cache.set(id, loading)
    this.#loading.add(id)
    loading.then(settle, () => settle())
    return loading
  }

  async save(upload: DiskUpload): Promise<void> {
    await this.records.save(upload)
    this.publish(upload)
  }

  publish(upload: DiskUpload): void {
    this.#cache.set(upload.id, Promise.resolve(upload))
    this.#trim()
    this.catalogue.set(entryOf(upload))
    this.watchers.tell({ upload })
  }

  async remove(upload: DiskUpload): Promise<void> {
    await this.records.remove(upload.id)
    this.#cache.delete(upload.id)
    this.#removedDuringScan?.add(upload.id)
    this.catalogue.delete(upload.id)
    this.watchers.tell({ upload, removed: true })
  }

  /** An upload that is being loaded or changed stays, because its files may be ahead of what is durable. */
  #trim(): void {
    for (const id of this.#cache.keys()) {
      if (this.#cache.size <= CACHED_RECORDS) return
      if (!this.locks.isTaken(id) && !this.#loading.has(id)) this.#cache.delete(id)
    }
  }
}
