import { crc32 } from 'node:zlib'
import { BLOCK_SIZE } from '../protocol/wire.js'

/** Computes block checksums over bytes that arrive in any sizes, starting anywhere in a file. */
export class BlockSummer {
  offset: number
  /** The running CRC-32 of the bytes since the last block boundary. */
  tailSum: number
  /** The checksums of the blocks completed here, in order. */
  readonly sums: number[] = []

  constructor(offset = 0, tailSum = 0) {
    this.offset = offset
    this.tailSum = tailSum
  }

  add(chunk: Uint8Array): void {
    for (let done = 0; done < chunk.length; ) {
      const length = Math.min(chunk.length - done, BLOCK_SIZE - (this.offset % BLOCK_SIZE))
      this.tailSum = crc32(
        length === chunk.length ? chunk : chunk.subarray(done, done + length),
        this.tailSum,
      )
      this.offset += length
      done += length
      if (this.offset % BLOCK_SIZE === 0) {
        this.sums.push(this.tailSum)
        this.tailSum = 0
      }
    }
  }

  /** The checksums, with that of the unfinished last block if there is one. */
  withTail(): number[] {
    return this.offset % BLOCK_SIZE === 0 ? this.sums : [...this.sums, this.tailSum]
  }
}

/** The indexes at which two lists of checksums disagree, as far as `expected` goes. */
export function differingBlocks(expected: readonly number[], actual: readonly number[]): number[] {
  return expected.flatMap((sum, index) => (sum === actual[index] ? [] : [index]))
}
