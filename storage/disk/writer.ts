import { type FileHandle, open } from 'node:fs/promises'
import { Appender } from '../../integrity/appender.js'
import type { Follower } from '../../integrity/follower.js'
import { blockOf, MiB } from '../../protocol/wire.js'
import type { Commit, Writer } from '../store.js'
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
  readonly #appender: Appender
  readonly #confirm: Layout['confirm']
  #committed: number
  /** What a checkpoint may speak of, counting one whose flush failed. */
  #claimed: number

  private constructor(
    layout: Layout,
    { id, offset }: Upload,
    private readonly data: FileHandle,
    private readonly checkpoints: CheckpointFile,
    private readonly observers: Observers,
  ) {
    const grow = async (length: number): Promise<void> => {
      await layout.confirm()
      await data.truncate(length)
    }
    this.#appender = new Appender(
      {
        path: layout.data(id),
        file: data,
        follower: observers.follower,
        confirm: layout.confirm,
        grow,
        mayOutrunHash: true,
      },
      offset,
    )
    this.#confirm = layout.confirm
    this.#committed = this.#claimed = offset
    observers.follower?.follow(offset)
    openWriters++
  }

  static async open(layout: Layout, upload: Upload, observers: Observers): Promise<DiskWriter> {
    const data = await open(layout.data(upload.id), 'r+')
    let checkpoints: CheckpointFile | undefined
    try {
      await layout.confirm()
      // The checkpoint first: one whose flush failed may speak of more than the offset.
      checkpoints = await CheckpointFile.open(layout.checkpoint(upload.id), upload)
      await layout.confirm()
      await checkpoints.dropSumsFrom(blockOf(upload.offset))
      await dropPast(data, upload.offset, layout.confirm)
      return new DiskWriter(layout, upload, data, checkpoints, observers)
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

  async commit({ offset, tailSum, sums }: Commit): Promise<void> {
    await this.#appender.settle(offset)
    await this.data.datasync()
    await this.#confirm()
    this.#claimed = offset
    await this.checkpoints.writeSums(blockOf(this.#committed), sums)
    const checkpoint = { offset, tailSum, activeAt: Date.now() }
    await this.#confirm()
    await this.checkpoints.write(checkpoint)
    await this.#confirm()
    this.#committed = offset
    this.observers.onCommit(checkpoint)
    this.observers.follower?.follow(offset)
  }

  async close(): Promise<void> {
    openWriters--
    // A write that fails here is of bytes that were never committed.
    await this.#appender.close().catch(() => {})
    this.observers.follower?.fallBack()
    await dropPast(this.data, this.#claimed, this.#confirm).catch(() => {})
    await Promise.all([this.data.close(), this.checkpoints.close()])
  }
}

async function dropPast(data: FileHandle, offset: number, confirm: Layout['confirm']): Promise<void> {
  if ((await data.stat()).size <= offset) return
  await confirm()
  await data.truncate(offset)
}
