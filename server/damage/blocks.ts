/** Reading a stored file against its block checksums. */
import { crc32 } from 'node:zlib'
import { codeOf } from '../../platform/system-error.js'
import { isProblem } from '../../protocol/problems.js'
import { packSums, unpackSums } from '../../protocol/sums.js'
import { BLOCK_SIZE, blockCount, blockOf } from '../../protocol/wire.js'
import type { Reader, Store } from '../../storage/store.js'
import { isUnhashed, type Upload } from '../../storage/upload.js'

const SUMS_AT_ONCE = 1024

export interface ReadBlock {
  /** Undefined if it cannot be read. Its memory is used again for the next block. */
  bytes: Buffer | undefined
  isSound: boolean
}

/** The packed checksums of blocks `first` up to `end`, with that of a short last one. */
export async function sumsOf(store: Store, upload: Upload, first: number, end: number): Promise<Buffer> {
  if (isUnhashed(upload)) return store.readSums(upload, first, end)
  const whole = blockOf(upload.offset)
  const stored = await store.readSums(upload, first, Math.min(end, whole))
  return end > whole ? Buffer.concat([stored, packSums([upload.tailSum])]) : stored
}

/** Whether a read failed because of what is stored, so that trying again would not help. */
export function isSignOfDamage(error: unknown): boolean {
  return isProblem(error, 'upload_damaged') || codeOf(error) === 'EIO'
}

/** Reads a finished file's blocks, one call at a time. It throws a problem if the file or its checksums are lost altogether. */
export class BlockReader {
  readonly #buffer: Buffer
  #reader: Reader | undefined
  #sums = { first: 0, values: [] as number[] }

  constructor(
    private readonly store: Store,
    private readonly upload: Upload,
  ) {
    this.#buffer = Buffer.allocUnsafeSlow(Math.min(BLOCK_SIZE, upload.offset))
  }

  get count(): number {
    return blockCount(this.upload.offset)
  }

  /** `end` is the block before which the caller means to stop. */
  async read(block: number, end: number = this.count): Promise<ReadBlock> {
    const upload = this.upload
    this.#reader ??= await this.store.openReader(upload)
    if (this.#sums.values[block - this.#sums.first] === undefined) {
      const packed = await sumsOf(this.store, upload, block, Math.min(end, block + SUMS_AT_ONCE))
      this.#sums = { first: block, values: unpackSums(packed) }
    }
    const position = block * BLOCK_SIZE
    const bytes = this.#buffer.subarray(0, upload.offset - position)
    try {
      await this.#reader.read(bytes, position, Math.min(upload.offset, end * BLOCK_SIZE))
    } catch (error) {
      if (!isSignOfDamage(error)) throw error
      return { bytes: undefined, isSound: false }
    }
    return { bytes, isSound: crc32(bytes) === this.#sums.values[block - this.#sums.first] }
  }

  close(): void {
    this.#reader?.close()
    this.#reader = undefined
  }
}
