import type { IncomingMessage } from 'node:http'
import { BlockSummer } from '../../integrity/block-summer.js'
import { Problem } from '../../protocol/problems.js'
import { decodeSums } from '../../protocol/sums.js'
import { BLOCK_SIZE, blockCount, blockOf, HEADER, LIMITS } from '../../protocol/wire.js'
import type { Progress } from '../../storage/store.js'
import { BodyChecksum } from './checksum.js'

type Position = Pick<Progress, 'offset' | 'tailSum'>

/** Checks a body as it passes, and knows how much of it may be kept. */
export class Inspector {
  readonly #summer: BlockSummer
  readonly #firstBlock: number
  readonly #checksum: BodyChecksum | undefined
  readonly #expected: { sums: number[]; end: number } | undefined
  #trusted: Position
  #taken: Position
  #hasEnded = false

  /** Without `request`, there is nothing to check against and every byte is trusted. */
  constructor(start: Position, request?: IncomingMessage) {
    this.#summer = new BlockSummer(start.offset, start.tailSum)
    this.#firstBlock = blockOf(start.offset)
    this.#trusted = this.#taken = { offset: start.offset, tailSum: start.tailSum }
    this.#checksum = request && new BodyChecksum(request)
    this.#expected = request && expectedSums(request, start.offset)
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
    const { sums, end } = this.#expected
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
  take(boundary?: number): Progress {
    const previous = this.#taken
    if (boundary !== undefined) this.#taken = { offset: boundary, tailSum: 0 }
    else if (this.trusted > previous.offset) this.#taken = this.#trusted
    const [from, to] = [previous, this.#taken].map(({ offset }) => blockOf(offset) - this.#firstBlock)
    return { ...this.#taken, sums: this.#summer.sums.slice(from, to) }
  }
}

function expectedSums(request: IncomingMessage, start: number): { sums: number[]; end: number } | undefined {
  const header = request.headers[HEADER.blockSums]
  if (header === undefined) return undefined
  const sums = decodeSums(String(header))
  const end = start + Number(request.headers['content-length'])
  const wanted = end === start ? 0 : blockCount(end) - blockOf(start)
  if (sums?.length === wanted && wanted <= LIMITS.blocksPerRequest) return { sums, end }
  const rule = `one CRC-32 for each block that the body touches, ${LIMITS.blocksPerRequest} at most, in base64`
  throw new Problem('bad_request', `Longhaul-Block-Checksums needs a Content-Length, and must hold ${rule}.`)
}
