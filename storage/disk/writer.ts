import { type FileHandle, open } from 'node:fs/promises'
import { Appender } from '../../integrity/appender.js'
import type { Follower } from '../../integrity/follower.js'
import { blockOf, MiB } from '../../protocol/wire.js'
import type { Progress, Writer } from '../store.js'
import type { Upload } from '../upload.js'
import { type Checkpoint, CheckpointFile } from './checkpoint-file.js'
import type { Layout } from './layout.js'

interface Observers {
  follower: Follower | undefined
  onCommit(checkpoint: Checkpoint): void
}

let openWriters = 0

/** Appends to one upload's file. `commit` is where "an acknowledged byte is on disk" is made true. */
export class DiskWriter implements Writer {
  readonly #data: FileHandle
  readonly #appender: Appender
  readonly #checkpoints: CheckpointFile
  readonly #observers: Observers
  #committed: number

  private constructor(
    path: string,
    data: FileHandle,
    checkpoints: CheckpointFile,
    offset: number,
    observers: Observers,
  ) {
    this.#data = data
    this.#appender = new Appender({ path, file: data, follower: observers.follower }, offset)
    this.#checkpoints = checkpoints
    this.#observers = observers
    this.#committed = offset
    observers.follower?.follow(offset)
    openWriters++
  }

  static async open(layout: Layout, upload: Upload, observers: Observers): Promise<DiskWriter> {
    const path = layout.data(upload.id)
    const data = await open(path, 'r+')
    let checkpoints: CheckpointFile | undefined
    try {
      if ((await data.stat()).size > upload.offset) await data.truncate(upload.offset)
      checkpoints = await CheckpointFile.open(layout.checkpoint(upload.id), upload)
      await checkpoints.dropSumsFrom(blockOf(upload.offset))
      return new DiskWriter(path, data, checkpoints, upload.offset, observers)
    } catch (error) {
      await Promise.all([data.close(), checkpoints?.close()])
      throw error
    }
  }

  /** The interval stretches with the number of uploads, so the disk sees about 100 timed commits a second. */
  get cadence(): Writer['cadence'] {
    return { bytes: 16 * MiB, interval: Math.max(250, openWriters * 10) }
  }

  write(chunks: Buffer[]): Promise<void> {
    return this.#appender.write(chunks)
  }

  async commit({ offset, tailSum, sums }: Progress): Promise<void> {
    await this.#appender.settle(offset)
    await this.#data.datasync()
    await this.#checkpoints.writeSums(blockOf(this.#committed), sums)
    const checkpoint = { offset, tailSum, activeAt: Date.now() }
    await this.#checkpoints.write(checkpoint)
    this.#committed = offset
    this.#observers.onCommit(checkpoint)
    this.#observers.follower?.follow(offset)
  }

  async close(): Promise<void> {
    openWriters--
    // A write that fails here is of bytes that were never committed.
    await this.#appender.close().catch(() => {})
    this.#observers.follower?.fallBack()
    await Promise.all([this.#data.close(), this.#checkpoints.close()])
  }
}
