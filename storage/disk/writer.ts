import { type FileHandle, open } from 'node:fs/promises'
import { writeFully } from '../../platform/durable.js'
import { blockOf, MiB } from '../../protocol/wire.js'
import type { Progress, Writer } from '../store.js'
import type { Upload } from '../upload.js'
import { type Checkpoint, CheckpointFile } from './checkpoint-file.js'
import type { Layout } from './layout.js'

let openWriters = 0

/** Appends to one upload's file. `commit` is where "an acknowledged byte is on disk" is made true. */
export class DiskWriter implements Writer {
  readonly #data: FileHandle
  readonly #checkpoints: CheckpointFile
  readonly #onCommit: (checkpoint: Checkpoint) => void
  #written: number
  #committed: number

  private constructor(
    data: FileHandle,
    checkpoints: CheckpointFile,
    offset: number,
    onCommit: (checkpoint: Checkpoint) => void,
  ) {
    this.#data = data
    this.#checkpoints = checkpoints
    this.#onCommit = onCommit
    this.#written = offset
    this.#committed = offset
    openWriters++
  }

  static async open(
    layout: Layout,
    upload: Upload,
    onCommit: (checkpoint: Checkpoint) => void,
  ): Promise<DiskWriter> {
    const data = await open(layout.data(upload.id), 'r+')
    let checkpoints: CheckpointFile | undefined
    try {
      if ((await data.stat()).size > upload.offset) await data.truncate(upload.offset)
      checkpoints = await CheckpointFile.open(layout.checkpoint(upload.id), upload)
      await checkpoints.dropSumsFrom(blockOf(upload.offset))
      return new DiskWriter(data, checkpoints, upload.offset, onCommit)
    } catch (error) {
      await Promise.all([data.close(), checkpoints?.close()])
      throw error
    }
  }

  /** The interval stretches with the number of uploads, so the disk sees about 100 timed commits a second. */
  get cadence(): Writer['cadence'] {
    return { bytes: 16 * MiB, interval: Math.max(250, openWriters * 10) }
  }

  async write(chunks: Buffer[]): Promise<void> {
    const position = this.#written
    for (const chunk of chunks) this.#written += chunk.length
    await writeFully(this.#data, chunks, position)
  }

  async commit({ offset, tailSum, sums }: Progress): Promise<number> {
    await this.#data.datasync()
    await this.#checkpoints.writeSums(blockOf(this.#committed), sums)
    const checkpoint = { offset, tailSum, activeAt: Date.now() }
    await this.#checkpoints.write(checkpoint)
    this.#committed = offset
    this.#onCommit(checkpoint)
    return offset
  }

  async close(): Promise<void> {
    openWriters--
    await Promise.all([this.#data.close(), this.#checkpoints.close()])
  }
}
