import { crc32 } from 'node:zlib'
import { BlockSummer } from '../../integrity/block-summer.js'
import { RunningHash } from '../../integrity/running-hash.js'
import { type Chunk, Chunker } from '../../packing/chunker.js'
import { Wakeup } from '../../platform/concurrency.js'
import { BLOCK_SIZE, blockCount, blockOf } from '../../protocol/wire.js'
import { LonghaulError } from '../errors.js'
import type { UploadSource } from '../types.js'
import type { Slice, Slices } from './slices.js'
import { bytesOf } from './slices.js'
import { sumOfSurveys, surveyOf } from './survey.js'

/** Half is on the wire while the other half fills. */
const WINDOW_BLOCKS = 24
/** With pieces under way, it is read that far past the furthest, and holds this much in all. */
const MOST_BLOCKS = 192
/** A slow producer's bytes are sent after this long, however few. */
const LINGER = 500

/** A block's memory, which the hashing thread shares. It is used again only once it has been hashed. */
interface Slot {
  bytes: Buffer
  hashed?: Promise<unknown>
}

/** Holds the part of a stream that the server has not acknowledged, and no more, so that it can be sent again. */
export class StreamWindow implements Slices {
  readonly origin = 0
  readonly #withSums: boolean
  readonly #isExact: boolean
  readonly #capacity: number
  readonly #hash = new RunningHash()
  readonly #summer: BlockSummer
  readonly #startBlock: number
  readonly #blocks = new Map<number, Slot>()
  /** The oldest comes first, since it is the likeliest to have been hashed. */
  readonly #spare: Slot[] = []
  readonly #changed = new Wakeup()
  #chunker: Chunker | undefined
  /** A slice waits no longer for more chunks. */
  #cutBy: number | undefined
  #firstBlock: number
  /** Where the furthest piece ends. */
  #wantedBlock = 0
  #outcome: { error?: unknown } | undefined
  #digest: Promise<string> | undefined

  /** With `chunkSize`, no slice but the last is shorter than what is asked for. The stream begins at `start`, a block's. */
  constructor(withSums: boolean, chunkSize?: number, start = 0) {
    this.#summer = new BlockSummer(start)
    this.#startBlock = this.#firstBlock = blockOf(start)
    this.#isExact = chunkSize !== undefined
    this.#capacity = Math.max(WINDOW_BLOCKS, 2 * (blockCount(chunkSize ?? 0) + 1))
    this.#withSums = withSums
  }

  get size(): number {
    return this.#summer.offset
  }

  /** Ends the hash, and frees it whether or not the result is awaited. */
  digest(): Promise<string> {
    if (!this.#digest && this.size % BLOCK_SIZE > 0)
      void this.#hash.add([this.#bufferOf(blockOf(this.size)).subarray(0, this.size % BLOCK_SIZE)])
    this.#digest ??= this.#hash.end()
    return this.#digest
  }

  /** Reads `stream` as room allows, until it ends or `stop` is called. Its failure is thrown by `next`. */
  async fill(stream: Exclude<UploadSource, string>): Promise<void> {
    try {
      for await (const item of stream) {
        const chunk = bytesOf(item)
        for (let done = 0; done < chunk.length && !this.#outcome; ) {
          if (this.#isFull) await this.#changed.wait()
          else {
            if (this.size % BLOCK_SIZE === 0) await this.#slotOf(blockOf(this.size)).hashed
            if (this.#outcome || this.#digest) return
            done += this.#append(chunk.subarray(done, done + BLOCK_SIZE - (this.size % BLOCK_SIZE)))
          }
        }
        if (this.#outcome) return
      }
      this.stop()
    } catch (error) {
      this.stop(error ?? new Error('The stream failed.'))
    }
  }

  stop(error?: unknown): void {
    if (error) void this.digest()
    this.#outcome ??= { error }
    this.#changed.wake()
  }

  ready(): { end: number; isAll: boolean } {
    if (this.#outcome?.error) throw this.#outcome.error
    return { end: this.size, isAll: this.#outcome !== undefined }
  }

  /** The bytes before `offset` will not be asked for again. */
  acknowledged(offset: number): void {
    for (; this.#firstBlock < blockOf(Math.min(offset, this.size)); this.#firstBlock++) {
      this.#spare.push(this.#slotOf(this.#firstBlock))
      this.#blocks.delete(this.#firstBlock)
    }
    this.#changed.wake()
  }

  /** The first byte that it still has. */
  get start(): number {
    return this.#firstBlock * BLOCK_SIZE
  }

  async next(offset: number, limit: number, signal: AbortSignal, isPiece = false): Promise<Slice> {
    // A resumed upload may stand within the window's first block, before that has been read.
    const isUnread = blockOf(offset) === this.#startBlock
    if (offset < this.start || (offset > this.size && !isUnread)) {
      throw new LonghaulError(
        'stream_lost',
        'The server has lost bytes that it had acknowledged, and a stream cannot be read twice.',
      )
    }
    if (!isPiece) this.acknowledged(offset)
    const wanted = Math.min(limit, (blockOf(offset) + this.#capacity / 2) * BLOCK_SIZE)
    if (isPiece) this.#wantedBlock = Math.max(this.#wantedBlock, blockOf(wanted))
    this.#changed.wake()
    const sendBy = Date.now() + LINGER
    while (
      !this.#outcome &&
      this.size < wanted &&
      (this.#isExact || this.size <= offset || Date.now() < sendBy)
    ) {
      await this.#changed.wait(signal, LINGER)
      signal.throwIfAborted()
    }
    if (this.#outcome?.error) throw this.#outcome.error
    this.#cutBy = undefined
    const end = Math.min(wanted, this.size)
    const blocks = end > offset ? blockCount(end) - blockOf(offset) : 0
    const views = Array.from({ length: blocks }, (_, index) => {
      const block = blockOf(offset) + index
      return { block, bytes: this.#bufferOf(block).subarray(0, end - block * BLOCK_SIZE) }
    })
    const sumOf = (bytes: Buffer, index: number): number =>
      bytes.length === BLOCK_SIZE
        ? (this.#summer.sums[blockOf(offset) + index - this.#startBlock] as number)
        : crc32(bytes)
    const pieces = views.map(({ block, bytes }) => bytes.subarray(Math.max(0, offset - block * BLOCK_SIZE)))
    return {
      length: end - offset,
      survey: sumOfSurveys(pieces.map((bytes, index) => surveyOf(bytes, index === 0 ? offset : 0))),
      sums: this.#withSums ? (isPiece ? pieces : views.map(({ bytes }) => bytes)).map(sumOf) : undefined,
      total: this.#outcome && !isPiece ? this.size : undefined,
      async *chunks(): AsyncGenerator<Buffer> {
        yield* pieces
      },
    }
  }

  /** Before the first slice: cuts the stream into chunks, and returns the way to get those that have ended since. */
  cutInto(grain: number, signal: AbortSignal): () => Promise<Chunk[]> {
    const chunker = new Chunker(grain, 0)
    for (let block = 0; block < blockCount(this.size); block++)
      chunker.add(this.#bufferOf(block).subarray(0, this.size - block * BLOCK_SIZE))
    this.#chunker = chunker
    return async () => {
      this.#cutBy ??= Date.now() + LINGER
      const mayCome = (): boolean => !this.#outcome && !this.#isFull && !signal.aborted
      while (chunker.chunks.length === 0 && mayCome() && Date.now() < this.#cutBy)
        await this.#changed.wait(signal, this.#cutBy - Date.now())
      if (this.#outcome) chunker.cut()
      return chunker.chunks.splice(0)
    }
  }

  stopCutting(): void {
    this.#chunker = undefined
  }

  get #isFull(): boolean {
    const ahead = Math.max(0, Math.min(MOST_BLOCKS - this.#capacity, this.#wantedBlock - this.#firstBlock))
    return blockOf(this.size) - this.#firstBlock >= this.#capacity + ahead
  }

  #append(bytes: Uint8Array): number {
    const slot = this.#slotOf(blockOf(this.size))
    const at = this.size % BLOCK_SIZE
    // Unlike `set`, this takes the fast way into shared memory whatever the alignment.
    slot.bytes.fill(bytes, at, at + bytes.length)
    this.#summer.add(bytes)
    if (this.size % BLOCK_SIZE === 0) slot.hashed = this.#hash.add([slot.bytes])
    this.#chunker?.add(bytes)
    this.#changed.wake()
    return bytes.length
  }

  #bufferOf(block: number): Buffer {
    return this.#slotOf(block).bytes
  }

  #slotOf(block: number): Slot {
    const slot = this.#blocks.get(block) ??
      this.#spare.shift() ?? { bytes: Buffer.from(new SharedArrayBuffer(BLOCK_SIZE)) }
    this.#blocks.set(block, slot)
    return slot
  }
}
