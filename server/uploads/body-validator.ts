import { BlockSummer } from '../../integrity/block-summer.js'
import { Problem } from '../../protocol/problems.js'
import { BLOCK_SIZE, blockCount, blockOf } from '../../protocol/wire.js'
import type { Commit } from '../../storage/store.js'
import type { Body, BodyCheck } from './inputs.js'

type Position = Pick<Commit, 'offset' | 'tailSum'>

/** Checks a body as it passes, and knows how much of it may be kept. */
export class BodyValidator {
  readonly #summer: BlockSummer
  readonly #firstBlock: number
  readonly #checksum: BodyCheck | undefined
  readonly #expected: { sums: number[]; end: number } | undefined
  #trusted: Position
  #taken: Position
  #hasEnded = false

  /** With neither checksums nor a check, every byte is trusted. */
  constructor(start: Position, { check, blockSums: sums, length }: Body) {
    this.#summer = new BlockSummer(start.offset, start.tailSum)
    this.#firstBlock = blockOf(start.offset)
    this.#trusted = this.#taken = { offset: start.offset, tailSum: start.tailSum }
    this.#checksum = check
    // Without its length, the body's last block is checked when it ends.
    this.#expected = sums && { sums, end: start.offset + (length ?? Number.POSITIVE_INFINITY) }
  }

  get received(): number {
    return this.#summer.offset
  }

  get trusted(): number {
    return this.#checksum?.isExpected && !this.#hasEnded ? this.#taken.offset : this.#trusted.offset
  }

  /** Throws at the first block that differs from its checksum. The blocks before it stay trusted. */
  add(chunks: readonly Buffer[]): void {
    const summer = this.#summer
    for (const chunk of chunks) {
      summer.add(chunk)
      this.#checksum?.add(chunk)
    }
    if (!this.#expected) {
      this.#trusted = { offset: summer.offset, tailSum: summer.tailSum }
      return
    }
    this.#checkBlocks(this.#expected.sums, this.#expected.end)
  }

  #checkBlocks(sums: number[], end: number): void {
    const summer = this.#summer
    while (this.#trusted.offset < end) {
      const block = blockOf(this.#trusted.offset)
      const offset = Math.min((block + 1) * BLOCK_SIZE, end)
      if (offset > summer.offset) return
      const index = block - this.#firstBlock
      if ((summer.sums[index] ?? summer.tailSum) !== sums[index]) {
        throw new Problem('checksum_mismatch', `Block ${block} does not match its checksum. Send it again.`)
      }
      this.#trusted = { offset, tailSum: offset % BLOCK_SIZE === 0 ? 0 : summer.tailSum }
    }
  }

  /** The body is complete. Throws, trusting nothing more, if it fails a checksum over the whole. */
  end(): void {
    try {
      this.#checksum?.verify()
      if (this.#expected) {
        const { sums } = this.#expected
        const isEmpty = this.received === this.#taken.offset && sums.length === 0
        if (!isEmpty && sums.length !== blockCount(this.received) - this.#firstBlock)
          throw new Problem('checksum_mismatch', 'The body is shorter than its checksums say. Send it again.')
        this.#checkBlocks(sums, this.received)
      }
      this.#hasEnded = true
    } catch (error) {
      this.distrust()
      throw error
    }
  }

  /** Gives up what has not been taken yet. */
  distrust(): void {
    this.#trusted = this.#taken
  }

  /** What has become trusted since the last call; given `boundary`, a trusted one, only as far as that. */
  take(boundary?: number): Commit {
    const previous = this.#taken
    if (boundary !== undefined) this.#taken = { offset: boundary, tailSum: 0 }
    else if (this.trusted > previous.offset) this.#taken = this.#trusted
    const [from, to] = [previous, this.#taken].map(({ offset }) => blockOf(offset) - this.#firstBlock)
    return { ...this.#taken, sums: this.#summer.sums.slice(from, to) }
  }
}
