import { access, constants } from 'node:fs/promises'
import { forEachLimited } from '../../platform/concurrency.js'
import { syncDirectory } from '../../platform/durable.js'
import { LockHeldError, type ProcessLock } from '../../platform/process-lock.js'
import { unlessMissing } from '../../platform/system-error.js'
import { OptionError } from '../../protocol/option-error.js'
import { noSuchFile, Problem } from '../../protocol/problems.js'
import { messageOf, quoted } from '../../protocol/text.js'
import { BLOCK_SIZE, SUM_SIZE } from '../../protocol/wire.js'
import { standsAt } from '../listing.js'
import type { Account, Quota, Usage } from '../quota.js'
import type {
  ActiveTransfer,
  Change,
  Lease,
  ListQuery,
  Location,
  Reader,
  Registry,
  Store,
  WholeFile,
} from '../store.js'
import { type DueQuery, type Summary, summaryOf, type Upload } from '../upload.js'
import { Watchers } from '../watchers.js'
import type { Window } from '../window.js'
import { Catalog } from './catalog.js'
import { CheckpointFile } from './checkpoint-file.js'
import { lockDirectory } from './directory-lock.js'
import { entryOf } from './index/entry.js'
import { joiningReader } from './join.js'
import { Layout } from './layout.js'
import { type Disk, DiskLease } from './lease.js'
import { stillLinked } from './links.js'
import { Readers } from './readers.js'
import type { DiskUpload } from './record-format.js'
import { DiskRegistry } from './registry.js'
import { Reservations } from './reservations.js'
import { Sequence } from './sequence.js'
import type { Twin } from './sharing.js'

/** Keeps uploads in a local directory, where a finished one is a plain file named for its id. */
export class DiskStore implements Store {
  readonly registry: Registry
  readonly isShared = false
  readonly lost: AbortSignal
  readonly #disk: Disk
  readonly #lock: ProcessLock
  readonly #sequence: Sequence
  readonly #transfers = new Watchers<ActiveTransfer[]>()

  private constructor(layout: Layout, lock: ProcessLock, uploads: Catalog, minFree: number) {
    const reservations = new Reservations(layout.root, uploads.index, uploads.indexed, minFree)
    this.#disk = {
      layout,
      uploads,
      reservations,
      readers: new Readers(),
      followers: new Map(),
      windows: new Map(),
    }
    this.#lock = lock
    this.lost = lock.lost
    this.registry = new DiskRegistry(layout)
    this.#sequence = new Sequence(layout, this.registry)
  }

  /** `indexStep` is for tests, which cannot wait for a directory to grow large. */
  static async open(directory: string, minFree = 0, indexStep?: number): Promise<DiskStore> {
    const layout = new Layout(directory)
    let lock: ProcessLock | undefined
    try {
      await layout.prepare()
      lock = await lockDirectory(layout)
      // A killed server may have left a record that is visible and not yet on disk.
      await syncDirectory(layout.root)
      return new DiskStore(layout, lock, await Catalog.open(layout, indexStep), minFree)
    } catch (error) {
      await lock?.release({ keepDirectory: true })
      const reason =
        error instanceof LockHeldError
          ? `it is in use by another Longhaul server (${error.message}). Stop that one or choose another directory`
          : messageOf(error)
      throw new OptionError(`Cannot use the directory ${quoted(layout.root)}: ${reason}.`, 'dir', error)
    }
  }

  /** What its operator should hear as it starts. */
  get warnings(): string[] {
    return this.#disk.layout.warnings(true)
  }

  async create(upload: Upload, quotas: Quota[], content?: Buffer | Twin): Promise<boolean> {
    const [isNew] = await this.#add([{ upload }], quotas, () =>
      this.#disk.uploads.records.add(upload, content),
    )
    return isNew as boolean
  }

  createMany(files: WholeFile[], quotas: Quota[]): Promise<boolean[]> {
    return this.#add(files, quotas, (fresh) => this.#disk.uploads.records.addMany(fresh))
  }

  async #add<File extends { upload: Upload }>(
    files: File[],
    quotas: Quota[],
    write: (fresh: File[]) => Promise<void>,
  ): Promise<boolean[]> {
    const { uploads, reservations } = this.#disk
    // All are asked for in one step, so two batches with the same files cannot wait for each other.
    const locks = await Promise.all(files.map(({ upload }) => uploads.locks.take(upload.id)))
    try {
      const taken = new Set(await this.existing(files.map(({ upload }) => upload.id)))
      const fresh = files.filter(({ upload }) => !taken.has(upload.id))
      if (fresh.length === 0) return files.map(() => false)
      const added = fresh.map(({ upload }) => upload)
      await reservations.reserve(added, quotas)
      await write(fresh).catch((error: unknown) => {
        for (const upload of added) uploads.index.delete(entryOf(upload))
        throw error
      })
      await uploads.show(added)
      return files.map(({ upload }) => !taken.has(upload.id))
    } finally {
      for (const lock of locks) lock.end()
    }
  }

  async existing(ids: string[]): Promise<string[]> {
    const taken: string[] = []
    for (const id of ids) if (await this.#disk.uploads.has(id)) taken.push(id)
    return taken
  }

  async join(upload: Upload, parts: Lease[], quotas: Quota[]): Promise<void> {
    const { uploads, reservations } = this.#disk
    const claimed = parts.map((part) => ({ ...part.upload, joinedInto: upload.id }))
    const joined: DiskUpload = { ...upload, joinedFrom: upload.offset || undefined }
    // Only a part that is listed twice needs more room than it has.
    const held = claimed.reduce((sum, part) => sum + part.offset, 0)
    await reservations.reserve([joined], quotas, held, claimed)
    try {
      await forEachLimited(claimed, 32, (part) => uploads.records.save(part))
      await uploads.records.add(joined)
    } catch (error) {
      uploads.index.delete(entryOf(joined))
      throw error
    }
    await uploads.show([...claimed, joined])
  }

  async usage(account: Account): Promise<Usage> {
    await this.#disk.uploads.indexed
    return this.#disk.uploads.index.used(account)
  }

  usageOfMany(owners: string[]): Promise<number[]> {
    return Promise.all(owners.map(async (owner) => (await this.usage({ owner })).content))
  }

  checkRoom(wanted: Usage, quotas: Quota[]): Promise<void> {
    return this.#disk.reservations.check(wanted, quotas)
  }

  nextSequences(count: number): Promise<number[]> {
    return this.#sequence.next(count)
  }

  async reread(id: string): Promise<Upload | undefined> {
    const { layout, readers, uploads } = this.#disk
    await layout.confirm()
    // A descriptor that downloads hold open would outlive the file's removal or replacement.
    await readers.forget(layout.data(id))
    return uploads.reread(id)
  }

  async get(id: string): Promise<Upload | undefined> {
    await this.#disk.layout.confirm()
    return this.#disk.uploads.get(id)
  }

  async list(query: ListQuery): Promise<Upload[]> {
    const { index, indexed } = this.#disk.uploads
    await indexed
    const found: Upload[] = []
    // Read a few at a time, going on past any that vanish meanwhile: a short page would look like the last.
    for (let { after } = query; found.length < query.limit; ) {
      const limit = Math.min(50, query.limit - found.length)
      const entries = await index.list({ ...query, after, limit }, ({ kind }) => !kind)
      if (entries.length === 0) break
      const uploads = await Promise.all(entries.map(({ id }) => this.get(id)))
      for (const upload of uploads) if (upload && standsAt(summaryOf(upload), query.when)) found.push(upload)
      after = entries.at(-1)
    }
    return found
  }

  async summaries(query: ListQuery): Promise<Summary[]> {
    await this.#disk.uploads.indexed
    await this.#disk.layout.confirm()
    return this.#disk.uploads.index.list(query, ({ isPart }) => !isPart)
  }

  /** It does not wait for the index: an upload that finds nothing only goes without the saving. */
  async findAlike(
    owner: string | null,
    fingerprints: (string | number)[],
    limit: number,
  ): Promise<string[][]> {
    return fingerprints.map((fingerprint) => this.#disk.uploads.index.findAlike(owner, fingerprint, limit))
  }

  async oldestRetired(owner: string | undefined, limit: number): Promise<Summary[]> {
    await this.#disk.uploads.indexed
    return this.#disk.uploads.index.oldestRetired(owner, limit)
  }

  async sharedHistory(): Promise<number> {
    const retired = await this.oldestRetired(undefined, Number.POSITIVE_INFINITY)
    return stillLinked(
      retired.filter(({ size }) => size >= BLOCK_SIZE).map(({ id }) => this.#disk.layout.data(id)),
    )
  }

  /** Nor does this wait, so that single uploads go on while the index is built. */
  async findDamaged(owner: string | null, names?: string[]): Promise<Summary[]> {
    const wanted = new Set(names)
    return [...this.#disk.uploads.index.damaged].filter(
      (file) => file.owner === owner && (!names || wanted.has(file.name)),
    )
  }

  async findUnfinished(invitation: string): Promise<Upload[]> {
    const { index, indexed } = this.#disk.uploads
    await indexed
    const ids: string[] = []
    for (const entry of index.recent.values())
      if (entry.expiry === 'unfinished' && entry.invitation === invitation) ids.push(entry.id)
    const found: Upload[] = []
    await forEachLimited(ids, 8, async (id) => {
      const upload = await this.get(id)
      if (upload) found.push(upload)
    })
    return found
  }

  async countDamaged(): Promise<{ files: number; nameless: number }> {
    await this.#disk.uploads.indexed
    const damaged = [...this.#disk.uploads.index.damaged]
    return { files: damaged.length, nameless: damaged.filter(({ isNameless }) => isNameless).length }
  }

  async due(query: DueQuery): Promise<string[]> {
    await this.#disk.uploads.indexed
    return this.#disk.uploads.index.due(query)
  }

  async acquire(id: string): Promise<Lease> {
    const lock = await this.#disk.uploads.locks.take(id)
    try {
      const upload = await this.get(id)
      if (!upload) throw noSuchFile()
      return new DiskLease(this.#disk, upload, lock)
    } catch (error) {
      lock.end()
      throw error
    }
  }

  async acquireIfIdle(id: string): Promise<Lease | undefined> {
    return this.#disk.uploads.locks.isTaken(id) ? undefined : this.acquire(id).catch(() => undefined)
  }

  async findWindow({ id }: Upload): Promise<Window | undefined> {
    return this.#disk.windows.get(id)
  }

  async openReader(upload: DiskUpload): Promise<Reader> {
    const { readers, layout, uploads } = this.#disk
    const reader = await unlessMissing(readers.open(layout.data(upload.id)))
    if (!reader) throw await this.#whyMissing(upload, 'The stored file is missing.')
    return upload.joinedFrom ? joiningReader(layout, upload, reader, uploads) : reader
  }

  async readMany(ids: string[]): Promise<(WholeFile | undefined)[]> {
    await this.#disk.layout.confirm()
    return this.#disk.uploads.records.readMany(ids)
  }

  async readSums(upload: Upload, first: number, end: number): Promise<Buffer> {
    if (first >= end) return Buffer.alloc(0)
    const path = this.#disk.layout.checkpoint(upload.id)
    const sums = await unlessMissing(CheckpointFile.use(path, 'r', (file) => file.readSums(first, end)))
    if (sums?.length === (end - first) * SUM_SIZE) return sums
    throw await this.#whyMissing(upload, "The file's block checksums are damaged.")
  }

  async #whyMissing(upload: Upload, damage: string): Promise<Problem> {
    const isGone = await this.#disk.uploads.isGone(upload)
    return isGone ? noSuchFile() : new Problem('upload_damaged', `${damage} Upload it again.`)
  }

  async locate(upload: Upload): Promise<Location> {
    return { type: 'file', path: this.#disk.layout.data(upload.id) }
  }

  watch(listener: (change: Change) => void): () => void {
    return this.#disk.uploads.watchers.add(listener)
  }

  announce(transfers: ActiveTransfer[]): void {
    this.#transfers.tell(transfers)
  }

  watchTransfers(listener: (transfers: ActiveTransfer[]) => void): () => void {
    return this.#transfers.add(listener)
  }

  checkHealth(): Promise<void> {
    return access(this.#disk.layout.own, constants.W_OK)
  }

  async close(): Promise<void> {
    await Promise.allSettled([this.#disk.uploads.close(), this.registry.close()])
    for (const follower of this.#disk.followers.values()) follower.close()
    await this.#lock.release({ keepDirectory: true })
  }
}
