import { packSums } from '../../protocol/sums.js'
import { blockOf } from '../../protocol/wire.js'
import { takenOver } from '../locks.js'
import type { Quota } from '../quota.js'
import type { Commit, Lease, Writer } from '../store.js'
import { isPart, reservedSizeOf } from '../upload.js'
import type { Bucket } from './bucket.js'
import type { Database, Query } from './database.js'
import type { Hashes } from './hashes.js'
import { type ClusterUpload, type Segment, segmentStems } from './keys.js'
import type { Notifications } from './notifications.js'
import { readBack } from './read-back.js'
import { ClusterReader } from './reader.js'
import { checkQuotas, type Records } from './records.js'
import type { RowLock } from './row-locks.js'
import { COLUMNS, Values, valuesOf } from './rows.js'
import { ClusterWindow } from './window.js'
import { ClusterWriter } from './writer.js'

const SUMS_IN_A_ROW = 1024

/** What the store shares with its leases. */
export interface Backend {
  bucket: Bucket
  database: Database
  records: Records
  notifications: Notifications
  hashes: Hashes
}

/** What changes along with the record. Each takes effect only `FROM own`, the row that the lease still holds. */
type Effects = (values: Values) => string[]

/** Every change is one statement that checks the lease, so a node that froze or was cut off changes nothing. */
export class ClusterLease implements Lease {
  upload: ClusterUpload
  readonly signal: AbortSignal
  #window: ClusterWindow | undefined

  constructor(
    private readonly backend: Backend,
    private readonly rowLock: RowLock,
  ) {
    this.upload = rowLock.upload
    this.signal = rowLock.signal
  }

  async openWriter(): Promise<Writer> {
    const { bucket, hashes } = this.backend
    const { stem, offset } = this.upload
    const hash = isPart(this.upload) ? undefined : hashes.take(stem, offset)
    return new ClusterWriter(this.upload, {
      bucket,
      hash,
      record: (progress, segments) => this.#advance(progress, segments),
      onClose: () => hash && hashes.keep(stem, this.upload.offset, hash),
    })
  }

  async openWindow(): Promise<ClusterWindow> {
    this.#window = await ClusterWindow.open(this.backend, this.upload, this.rowLock.epoch)
    return this.#window
  }

  async reserve(length: number, quotas: Quota[]): Promise<void> {
    const wanted = reservedSizeOf({ ...this.upload, reserved: length }) - reservedSizeOf(this.upload)
    if (quotas.length > 0) {
      await this.backend.database.transaction(async (query) => {
        const values = new Values()
        await this.#fenced(
          query,
          values,
          `UPDATE longhaul_uploads SET reserved = greatest(reserved, ${values.add(length)})`,
          [],
        )
        await checkQuotas(query, quotas, { content: wanted, records: 0 })
      })
    }
    this.upload = { ...this.upload, reserved: length }
  }

  update(changes: Partial<ClusterUpload>): Promise<void> {
    return this.#save(changes)
  }

  async digest(): Promise<string> {
    const { stem, offset, unsummed } = this.upload
    const running = unsummed ? undefined : this.backend.hashes.take(stem, offset)
    if (running) return running.end()
    const { sha256, summer } = await readBack(() => this.openReader(), offset, this.signal)
    if (unsummed) {
      await this.#save({ unsummed: undefined, tailSum: summer.tailSum }, (values) => [
        addSums(values, stem, 0, summer.sums),
      ])
    }
    return sha256
  }

  openReader(upload: ClusterUpload = this.upload): ClusterReader {
    return new ClusterReader(this.backend.bucket, this.backend.records, upload, this.signal)
  }

  markAssembled(): Promise<void> {
    const stems = segmentStems(this.upload)
    return this.#save({ isAssembled: true }, (values) => [discard(values, stems, false)])
  }

  async remove(): Promise<void> {
    await this.delete(this.backend.database.query, (values) => [
      discard(values, [...new Set([this.upload.stem, ...segmentStems(this.upload)])], true),
    ])
    this.backend.notifications.tell({ upload: this.upload, removed: true })
  }

  /** Deletes the record and its checksums. Its objects stay unless `effects` see to them. */
  async delete(query: Query, effects: Effects = () => []): Promise<void> {
    const values = new Values()
    const dropSums = `DELETE FROM longhaul_sums USING own WHERE stem = ${values.add(this.upload.stem)}`
    await this.#fenced(query, values, 'DELETE FROM longhaul_uploads', [dropSums, ...effects(values)])
  }

  async release(): Promise<void> {
    await Promise.all([this.rowLock.end(), this.#window?.close()])
  }

  #advance({ offset, tailSum, sums }: Commit, segments: Segment[]): Promise<void> {
    const { stem, offset: before } = this.upload
    return this.#save({ offset, tailSum, activeAt: Date.now() }, (values) => [
      addSums(values, stem, blockOf(before), sums),
      `INSERT INTO longhaul_segments SELECT ${values.add(stem)}, added.* FROM own,
        json_to_recordset(${values.add(JSON.stringify(segments))}) AS added (start bigint, length integer, key text, "objectSize" integer)
        ON CONFLICT (stem, start) DO UPDATE SET length = excluded.length`,
    ])
  }

  async #save(changes: Partial<ClusterUpload>, effects: Effects = () => []): Promise<void> {
    const values = new Values()
    const change = `UPDATE longhaul_uploads SET (${COLUMNS}) = (${values.add(...valuesOf({ ...this.upload, ...changes }))})`
    await this.#fenced(this.backend.database.query, values, change, effects(values))
    this.upload = { ...this.upload, ...changes }
    this.backend.notifications.tell({ upload: this.upload })
  }

  async #fenced(query: Query, values: Values, change: string, effects: string[]): Promise<void> {
    const { id, stem } = this.upload
    const isHeld = `id = ${values.add(id)} AND epoch = ${values.add(this.rowLock.epoch)} AND stem = ${values.add(stem)}`
    const steps = [
      `own AS (${change} WHERE ${isHeld} RETURNING id)`,
      ...effects.map((effect, index) => `effect${index} AS (${effect})`),
    ]
    if ((await query(`WITH ${steps.join(', ')} SELECT id FROM own`, values.list)).length === 0)
      throw takenOver()
  }
}

function addSums(values: Values, stem: string, first: number, sums: number[]): string {
  const starts = Array.from(
    { length: Math.ceil(sums.length / SUMS_IN_A_ROW) },
    (_, row) => row * SUMS_IN_A_ROW,
  )
  const packed = starts.map((start) => Buffer.from(packSums(sums.slice(start, start + SUMS_IN_A_ROW))))
  return `INSERT INTO longhaul_sums SELECT ${values.add(stem)}, added.* FROM own,
    unnest(${values.add(starts.map((start) => first + start))}::integer[], ${values.add(packed)}::bytea[]) AS added`
}

function discard(values: Values, stems: string[], withFile: boolean): string {
  return `INSERT INTO longhaul_trash SELECT unnest(${values.add(stems)}::text[]), ${withFile}, now() FROM own
    ON CONFLICT (stem, with_file) DO UPDATE SET due = now()`
}
