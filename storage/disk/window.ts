import { rm } from 'node:fs/promises'
import { forEachLimited } from '../../platform/concurrency.js'
import { readFully, withFile, writeFully } from '../../platform/durable.js'
import { overlaps } from '../../protocol/spans.js'
import type { Quota } from '../quota.js'
import type { Lease } from '../store.js'
import { Watchers } from '../watchers.js'
import type { Piece, Window } from '../window.js'
import type { Layout } from './layout.js'
import type { Reservations } from './reservations.js'

/** Each piece is a scratch file. It is never flushed, and so is usually gone before it has reached the disk. */
export class DiskWindow implements Window {
  readonly #nudges = new Watchers<boolean>()
  #pieces: Piece[] = []
  #isClosed = false

  constructor(
    private readonly layout: Layout,
    private readonly reservations: Reservations,
    private readonly lease: Lease,
  ) {}

  async isOpen(): Promise<boolean> {
    return !this.#isClosed
  }

  async pieces(): Promise<Piece[]> {
    return this.#pieces.toSorted((a, b) => a.start - b.start)
  }

  async reserve(length: number, quotas: Quota[]): Promise<void> {
    if (!this.#isClosed) await this.lease.reserve(length, quotas)
  }

  async stage(
    _length: number,
    content: AsyncIterable<Buffer[]>,
    onWritten: (chunks: Buffer[]) => void,
  ): Promise<string> {
    await this.reservations.checkFloor()
    const path = await this.layout.scratchFile()
    await withFile(path, 'wx', async (file) => {
      let position = 0
      for await (const chunks of content) {
        await writeFully(file, chunks, position)
        for (const chunk of chunks) position += chunk.length
        onWritten(chunks)
      }
    }).catch(async (error: unknown) => {
      await this.drop([path])
      throw error
    })
    return path
  }

  async add(piece: Piece): Promise<boolean> {
    if (this.#isClosed || this.#pieces.some((other) => overlaps(other, piece))) return false
    this.#pieces.push(piece)
    return true
  }

  async read(key: string, buffer: Buffer, position: number): Promise<void> {
    const length = await withFile(key, 'r', (file) => readFully(file, buffer, position))
    if (length < buffer.length) throw new Error('A piece has been cut short.')
  }

  async drop(keys: string[]): Promise<void> {
    const dropped = new Set(keys)
    this.#pieces = this.#pieces.filter(({ key }) => !dropped.has(key))
    await forEachLimited(keys, 2, (key) => rm(key, { force: true }).catch(() => {}))
  }

  nudge(isAwaited: boolean): void {
    this.#nudges.tell(isAwaited)
  }

  onNudge(listener: (isAwaited: boolean) => void): () => void {
    return this.#nudges.add(listener)
  }

  close(): void {
    this.#isClosed = true
    void this.drop(this.#pieces.map(({ key }) => key))
  }
}
