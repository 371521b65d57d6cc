/**
 * Keeps bytes in a bucket and all else in PostgreSQL, so that any number of nodes can serve the same uploads.
 *
 * An upload is a row. A node leases the row, writes the bytes as small objects called segments, and then records those
 * segments and the new offset in one statement that checks its lease. Once the file is whole, any node assembles the
 * segments into one object, reads that back, and only then has the segments deleted.
 */
import { setMaxListeners } from 'node:events'
import { Problem } from '../../protocol/problems.js'
import { LIMITS } from '../../protocol/wire.js'
import { type Account, checkFit, type Quota, refusalBy, type Usage } from '../quota.js'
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
import type { DueQuery } from '../upload.js'
import { isPart, type Summary, summaryOf, type Upload } from '../upload.js'
import type { Bucket } from './bucket.js'
import { Bus } from './bus.js'
import { create, createMany } from './creation.js'
import type { Database } from './database.js'
import { Hashes } from './hashes.js'
import { type ClusterUpload, fileKey, withStem } from './keys.js'
import { type Backend, ClusterLease } from './lease.js'
import { Maintenance, type Report } from './maintenance.js'
import { claimBucket } from './marker.js'
import { openDatabase } from './migrations.js'
import { Notifications } from './notifications.js'
import { readMany } from './read-many.js'
import { ClusterReader } from './reader.js'
import { checkQuotas, insertRecords, Records, usageOf } from './records.js'
import { DatabaseRegistry } from './registry.js'
import { RowLocks } from './row-locks.js'
import { recordSizeOf } from './rows.js'
import { ClusterWindow } from './window.js'

interface ClusterOptions {
  bucket: Bucket
  databaseUrl: string
  /** Hears of failures in the background. */
  report: Report
  /** Hears how far an upgrade of the database has come. */
  onMigrating?: (message: string) => void
}

export class ClusterStore implements Store {
  readonly registry: Registry
  readonly isShared = true
  /** Nodes lose single leases, never the store. */
  readonly lost: AbortSignal = new AbortController().signal
  readonly #backend: Backend
  readonly #rowLocks: RowLocks
  readonly #stopMaintenance = new AbortController()
  readonly #stopBus = new AbortController()
  readonly #background: Promise<unknown>

  private constructor(database: Database, { bucket, databaseUrl, report }: ClusterOptions) {
    const bus = new Bus(databaseUrl)
    const records = new Records(database)
    this.registry = new DatabaseRegistry(database)
    this.#backend = {
      bucket,
      database,
      records,
      notifications: new Notifications(bus, records),
      hashes: new Hashes(),
    }
    this.#rowLocks = new RowLocks(database, bus)
    setMaxListeners(0, this.#stopMaintenance.signal)
    this.#background = Promise.all([
      bus.runUntil(this.#stopBus.signal),
      this.#rowLocks.renewUntil(this.#stopBus.signal),
      new Maintenance(this.#backend, this.#rowLocks, report, this.#stopMaintenance.signal).run(),
    ])
  }

  static async open(options: ClusterOptions): Promise<ClusterStore> {
    const database = await openDatabase(options.databaseUrl, options.onMigrating)
    try {
      await claimBucket(options.bucket, new DatabaseRegistry(database))
      return new ClusterStore(database, options)
    } catch (error) {
      await database.close()
      throw error
    }
  }

  create(draft: Upload, quotas: Quota[], content?: Buffer): Promise<boolean> {
    return create(this.#backend, draft, quotas, content)
  }

  createMany(files: WholeFile[], quotas: Quota[]): Promise<boolean[]> {
    return createMany(this.#backend, files, quotas)
  }

  /** No byte moves: the file reads from its parts' segments until it is assembled. */
  async join(draft: Upload, parts: Lease[], quotas: Quota[]): Promise<void> {
    const leases = parts as ClusterLease[]
    const stems = new Map(leases.map(({ upload }) => [upload.id, upload.stem]))
    const sources = draft.parts?.map(({ id, size }) => ({ stem: stems.get(id) as string, size }))
    const upload = { ...withStem(draft), sources }
    await this.#backend.database.transaction(async (query) => {
      for (const lease of leases) await lease.delete(query)
      if ((await insertRecords(query, [upload])).length === 0)
        throw new Problem('part_in_use', 'The parts have been joined already.')
      const held = leases.reduce((sum, part) => sum + part.upload.offset, 0)
      const records = leases.reduce((more, part) => more - recordSizeOf(part.upload), recordSizeOf(upload))
      await checkQuotas(query, quotas, { content: upload.offset - held, records })
    })
    for (const part of leases) this.#backend.notifications.tell({ upload: part.upload, removed: true })
    this.#backend.notifications.tell({ upload })
  }

  usage(account: Account): Promise<Usage> {
    return usageOf(this.#backend.database.query, account)
  }

  usageOfMany(owners: string[]): Promise<number[]> {
    return this.#backend.records.contentOf(owners)
  }

  async checkRoom(wanted: Usage, quotas: Quota[]): Promise<void> {
    checkFit(
      await Promise.all(quotas.map(async (quota) => refusalBy(quota, await this.usage(quota), wanted))),
    )
  }

  nextSequences(count: number): Promise<number[]> {
    return this.#backend.records.nextSequences(count)
  }

  reread(id: string): Promise<Upload | undefined> {
    return this.get(id)
  }

  get(id: string): Promise<Upload | undefined> {
    return this.#backend.records.get(id)
  }

  list(query: ListQuery): Promise<Upload[]> {
    return this.#backend.records.list(query)
  }

  async existing(ids: string[]): Promise<string[]> {
    return [...(await this.#backend.records.getMany(ids)).keys()]
  }

  async summaries(query: ListQuery): Promise<Summary[]> {
    const found: Summary[] = []
    for (let { after } = query; found.length < query.limit; ) {
      const limit = Math.min(LIMITS.pageSize, query.limit - found.length)
      const uploads = await this.#backend.records.list({ ...query, after, limit }, true)
      found.push(...uploads.filter((upload) => !isPart(upload)).map(summaryOf))
      if (uploads.length < limit) break
      after = summaryOf(uploads.at(-1) as Upload)
    }
    return found
  }

  readMany(ids: string[]): Promise<(WholeFile | undefined)[]> {
    return readMany(this.#backend, ids)
  }

  findAlike(owner: string | null, fingerprints: (string | number)[], limit: number): Promise<string[][]> {
    return this.#backend.records.findAlike(owner, fingerprints, limit)
  }

  async oldestRetired(owner: string | undefined, limit: number): Promise<Summary[]> {
    return (await this.#backend.records.oldestRetired(owner, limit)).map(summaryOf)
  }

  async findDamaged(owner: string | null, names?: string[]): Promise<Summary[]> {
    return (await this.#backend.records.findDamaged(owner, names)).map(summaryOf)
  }

  findUnfinished(invitation: string): Promise<Upload[]> {
    return this.#backend.records.findUnfinished(invitation)
  }

  async countDamaged(): Promise<{ files: number; nameless: number }> {
    return { files: await this.#backend.records.countDamaged(), nameless: 0 }
  }

  due(query: DueQuery): Promise<string[]> {
    return this.#backend.records.due(query)
  }

  async acquire(id: string): Promise<Lease> {
    return new ClusterLease(this.#backend, await this.#rowLocks.take(id))
  }

  async acquireIfIdle(id: string): Promise<Lease | undefined> {
    const rowLock = await this.#rowLocks.takeIfIdle(id).catch(() => undefined)
    return rowLock && new ClusterLease(this.#backend, rowLock)
  }

  findWindow(upload: ClusterUpload): Promise<ClusterWindow | undefined> {
    return ClusterWindow.find(this.#backend, upload)
  }

  async openReader(upload: ClusterUpload): Promise<Reader> {
    return new ClusterReader(this.#backend.bucket, this.#backend.records, upload)
  }

  readSums(upload: ClusterUpload, first: number, end: number): Promise<Buffer> {
    return this.#backend.records.sums(upload, first, end)
  }

  async locate({ stem, isAssembled }: ClusterUpload): Promise<Location | undefined> {
    return isAssembled && this.#backend.bucket.locate(fileKey(stem))
  }

  watch(listener: (change: Change) => void): () => void {
    return this.#backend.notifications.changes.add(listener)
  }

  announce(transfers: ActiveTransfer[]): void {
    this.#backend.notifications.announce(transfers)
  }

  watchTransfers(listener: (transfers: ActiveTransfer[]) => void): () => void {
    return this.#backend.notifications.transfers.add(listener)
  }

  async checkHealth(): Promise<void> {
    await Promise.all([this.#backend.database.query('SELECT 1'), this.#backend.bucket.checkHealth()])
  }

  async close(): Promise<void> {
    this.#stopMaintenance.abort()
    await this.#rowLocks.close()
    this.#stopBus.abort()
    this.#backend.bucket.close()
    await this.#background
    await this.registry.close()
  }
}
