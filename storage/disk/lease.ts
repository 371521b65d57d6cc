import { Follower } from '../../integrity/follower.js'
import { codeOf } from '../../platform/system-error.js'
import { Problem } from '../../protocol/problems.js'
import { blockOf } from '../../protocol/wire.js'
import type { UploadLock } from '../locks.js'
import type { Quota } from '../quota.js'
import type { Lease, Writer } from '../store.js'
import { isPart, reservedSizeOf } from '../upload.js'
import type { Catalog } from './catalog.js'
import { CheckpointFile } from './checkpoint-file.js'
import { moveParts } from './join.js'
import type { Layout } from './layout.js'
import type { Readers } from './readers.js'
import type { DiskUpload } from './record-format.js'
import type { Reservations } from './reservations.js'
import { replaceWithTwin, type Twin, twinOf } from './sharing.js'
import { DiskWindow } from './window.js'
import { DiskWriter } from './writer.js'

/** What the store shares with its leases. */
export interface Disk {
  layout: Layout
  uploads: Catalog
  reservations: Reservations
  readers: Readers
  /** A follower outlives the request that started it, so the next request does not hash from the start. */
  followers: Map<string, Follower>
  windows: Map<string, DiskWindow>
}

export class DiskLease implements Lease {
  readonly signal: AbortSignal
  #window: DiskWindow | undefined
  #reserving: Promise<void> = Promise.resolve()

  constructor(
    private readonly disk: Disk,
    public upload: DiskUpload,
    private readonly lock: UploadLock,
  ) {
    this.signal = lock.signal
  }

  async openWriter(): Promise<Writer> {
    await this.disk.reservations.checkFloor()
    return DiskWriter.open(this.disk.layout, this.upload, {
      follower: isPart(this.upload) ? undefined : this.#follower(),
      onCommit: (checkpoint) => this.#show({ ...this.upload, ...checkpoint }),
    })
  }

  async openWindow(): Promise<DiskWindow> {
    const { layout, reservations, windows } = this.disk
    this.#window = new DiskWindow(layout, reservations, this)
    windows.set(this.upload.id, this.#window)
    return this.#window
  }

  /** One at a time, since the pieces of a window reserve side by side. */
  reserve(length: number, quotas: Quota[]): Promise<void> {
    const reserving = this.#reserving.then(async () => {
      const before = reservedSizeOf(this.upload)
      if (length <= before) return
      await this.disk.reservations.reserve([{ ...this.upload, reserved: length }], quotas, before)
      this.#show({ ...this.upload, reserved: length })
    })
    this.#reserving = reserving.catch(() => {})
    return reserving
  }

  async update(changes: Partial<DiskUpload>): Promise<void> {
    const upload = { ...this.upload, reserved: undefined, ...changes }
    await this.disk.uploads.save(upload)
    this.upload = upload
  }

  async digest(): Promise<string> {
    if (this.upload.parts) await this.#absorbParts()
    const follower = this.#follower()
    try {
      const sha256 = await follower.digest(this.upload.offset, this.signal)
      this.#dropFollower()
      if (this.upload.unsummed) await this.#storeSums(follower.sums())
      return sha256
    } catch (error) {
      // After an interruption the next holder goes on where this one stopped.
      if (error !== this.signal.reason) this.#dropFollower()
      if (codeOf(error) !== 'EOF' && codeOf(error) !== 'ENOENT') throw error
      throw new Problem('upload_damaged', 'The stored upload lost bytes before it was verified.', {
        cause: error,
      })
    }
  }

  share(mayLink: boolean): Promise<Twin | undefined> {
    return twinOf(this.disk.layout, this.upload, mayLink).catch(() => undefined)
  }

  replaceContent(twin: Twin): Promise<void> {
    return replaceWithTwin(this.disk.layout, this.upload.id, twin, this.signal)
  }

  async remove(): Promise<void> {
    this.#dropFollower()
    await this.disk.uploads.remove(this.upload, () => this.#removeParts())
    await this.disk.readers.forget(this.disk.layout.data(this.upload.id))
    this.upload = { ...this.upload, reserved: undefined }
  }

  async release(): Promise<void> {
    if (this.#window) this.disk.windows.delete(this.upload.id)
    this.#window?.close()
    this.#window = undefined
    await this.#reserving
    if (this.upload.reserved) this.#show({ ...this.upload, reserved: undefined })
    this.lock.end()
  }

  #show(upload: DiskUpload): void {
    this.upload = upload
    this.disk.uploads.showProgress(upload)
  }

  #follower(): Follower {
    const { followers, layout } = this.disk
    const { id, unsummed } = this.upload
    const follower = followers.get(id) ?? new Follower(layout.data(id), { sums: unsummed })
    followers.set(id, follower)
    return follower
  }

  #dropFollower(): void {
    this.disk.followers.get(this.upload.id)?.close()
    this.disk.followers.delete(this.upload.id)
  }

  async #storeSums(sums: number[]): Promise<void> {
    const wholeBlocks = blockOf(this.upload.offset)
    await this.disk.layout.confirm()
    const file = await CheckpointFile.open(this.disk.layout.checkpoint(this.upload.id), this.upload)
    // Dropped first, in case an earlier attempt's flush failed: see `moveParts`.
    await file
      .dropSumsFrom(0)
      .then(() => file.writeSums(0, sums.slice(0, wholeBlocks)))
      .finally(() => file.close())
    await this.update({ unsummed: undefined, tailSum: sums[wholeBlocks] ?? 0 })
  }

  async #absorbParts(): Promise<void> {
    const record = (joinedFrom: number): Promise<void> => this.update({ joinedFrom: joinedFrom || undefined })
    await moveParts(this.disk.layout, this.upload, record, this.signal)
    await this.#removeParts()
  }

  async #removeParts(): Promise<void> {
    for (const { id } of this.upload.parts ?? []) {
      const part = await this.disk.uploads.get(id)
      if (part?.joinedInto === this.upload.id) await this.disk.uploads.remove(part)
    }
  }
}
