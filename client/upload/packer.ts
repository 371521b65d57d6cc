/**
 * Chooses what each request of an upload carries. It takes the next bytes, asks which of them the server can copy from an
 * older file and which are zeros, and extends the request until the rest fills the link. If nothing is saved, the request is
 * a plain one. After a copy has proved wrong, that block is sent as it is.
 */
import type { Packing } from '../../packing/pack.js'
import { BLOCK_SIZE, blockStart, MiB, type Span } from '../../protocol/wire.js'
import { type Match, type Matcher, MOST_WRONG_BLOCKS } from '../delta/delta.js'
import { ServerError } from '../errors.js'
import { TransientError } from '../http/retry.js'
import type { Advice } from '../transfer/compression.js'
import type { Transfer } from '../transfer/transfer.js'
import { endOf, LARGEST } from './request-sizer.js'
import type { Slice, Slices } from './slices.js'
import type { TusServer } from './tus-server.js'

const FIRST_REACH = 4 * MiB
const LONGEST_WORK = 3000
/** How proxies refuse a body without a length, or of a type that they do not know. */
const REFUSALS = [400, 403, 411, 415, 501]

/** A file on the server to copy from. */
export interface Base {
  id: string
  matcher: Matcher
  onDropped?(): void
}

export interface PlannedRequest {
  offset: number
  slice: Slice
  /** About how many of its bytes have to be sent, before any compression. */
  cost: number
  /** Undefined for a plain request. */
  packing?: Packing & { base?: string }
  /** Set if its speed says something about compressing. */
  advice?: Advice
}

export class Packer {
  /** How much one request may stand for. The server says nothing while it copies, so that must not take long. */
  #reach: number = FIRST_REACH
  readonly #mismatches: Span[] = []
  #wrongBlocks = 0
  /** These bytes are not copied. */
  #distrusted: Span = { start: 0, end: 0 }
  #refusals = 0
  /** Of the request that is being made ready. */
  #limit: number | undefined

  constructor(
    private readonly transfer: Transfer,
    private readonly target: TusServer,
    private readonly source: Slices,
    private base: Base | undefined,
  ) {}

  /** `budget` is how much the link takes in one request. With `limit` it is a piece, which must end by there. */
  async next(offset: number, budget: number, limit?: number): Promise<PlannedRequest> {
    const { call, compression } = this.transfer
    this.#limit = limit
    const { chunkSize, root } = this.target
    if (chunkSize || !call.takesPacks(root) || this.#refusals > 1) {
      this.#dropBase()
      const slice = await this.#slice(offset, chunkSize ? offset + chunkSize : endOf(offset, budget))
      return { offset, slice, cost: slice.length }
    }
    // The server has kept every block before the one that was wrong, so that is the first to be sent again.
    const mismatch = this.#mismatches.findIndex(({ start, end }) => start <= offset && offset < end)
    if (mismatch >= 0) this.#distrusted = { start: offset, end: blockStart(offset) + BLOCK_SIZE }
    if (mismatch >= 0) this.#mismatches.splice(mismatch, 1)
    const advice = compression.advise()
    let planned = await this.#fill(offset, budget)
    const compressible = planned.slice.survey?.compressible ?? 0
    const isJudged = compressible > 0 && compressible >= planned.cost / 2
    if (isJudged && planned.cost > advice.limit) planned = await this.#fill(offset, advice.limit)
    const { slice, cost, packing } = planned
    const compress = compressible > 0 || advice.compress === 'on' ? advice.compress : 'off'
    const isPacked = slice.length > 0 && (cost < slice.length || compress !== 'off')
    return {
      offset,
      slice,
      cost,
      packing: isPacked ? { ...packing, compress } : undefined,
      advice: isJudged ? advice : undefined,
    }
  }

  /** `spared` of the request's bytes were copies or holes. */
  succeeded({ slice, packing }: PlannedRequest, spared: number, milliseconds: number): void {
    if (packing) this.#refusals = 0
    // Bits that flip on the way must not add up to a verdict on the base.
    if (packing?.base) this.#wrongBlocks = Math.max(0, this.#wrongBlocks - 1)
    const longest = Math.min(LONGEST_WORK, this.transfer.call.settings.stallTimeout / 3)
    if (spared === 0 || (slice.length < this.#reach / 2 && milliseconds < longest)) return
    const fitting = Math.floor((slice.length * longest) / milliseconds)
    this.#reach = Math.max(BLOCK_SIZE, Math.min(fitting, this.#reach * 8, LARGEST))
  }

  /** Returns true if the failure is the packing's, so that the upload can go on another way. */
  failed({ offset, slice, packing }: PlannedRequest, error: unknown): boolean {
    if (!packing) return false
    const refusal = error instanceof TransientError ? (error.verdict?.error ?? error) : error
    const status =
      refusal instanceof ServerError || refusal instanceof TransientError ? refusal.status : undefined
    if (refusal instanceof ServerError && refusal.code === 'base_lost') this.#dropBase()
    else if (status === 460 && packing.base) {
      this.#mismatches.push({ start: offset, end: offset + slice.length })
      if (++this.#wrongBlocks === MOST_WRONG_BLOCKS) this.#dropBase()
    } else if (REFUSALS.includes(status ?? 0)) this.#refusals++
    else {
      if (status === undefined || status === 504)
        this.#reach = Math.max(BLOCK_SIZE, Math.floor(this.#reach / 2))
      return false
    }
    return true
  }

  #slice(offset: number, end: number): Promise<Slice> {
    const limit = this.#limit
    return this.source.next(
      offset,
      Math.min(end, limit ?? end),
      this.transfer.call.signal,
      limit !== undefined,
    )
  }

  #dropBase(): void {
    this.base?.onDropped?.()
    this.base = undefined
  }

  /** Holes show only once they have been read, so a slice that has some is tried longer and longer. */
  async #fill(offset: number, budget: number): Promise<PlannedRequest> {
    let planned = await this.#take(offset, budget)
    for (
      let more = 4 * budget;
      planned.slice.survey?.zeros && planned.cost < budget / 2 && more < 4 * this.#reach;
      more *= 4
    ) {
      if (more <= planned.slice.length) continue
      const longer = await this.#take(offset, Math.min(more, this.#reach))
      if (longer.cost > budget || longer.slice.length <= planned.slice.length) break
      planned = longer
    }
    return planned
  }

  /** A slice with at most `lacking` bytes that the base lacks. */
  async #take(offset: number, lacking: number): Promise<PlannedRequest> {
    const source = this.source
    const distrusted = offset >= this.#distrusted.start ? this.#distrusted.end - offset : 0
    const base = distrusted > 0 ? undefined : this.base
    const start = source.origin + offset
    const most = Math.min(Math.max(this.#reach, lacking), (this.#limit ?? Number.POSITIVE_INFINITY) - offset)
    const match = await base?.matcher.match(start, start + most, lacking)
    const plain = distrusted > 0 ? Math.min(lacking, distrusted) : lacking
    const length = match ? endWithin(match, this.#reach) - start : plain
    const slice = await this.#slice(offset, endOf(offset, length))
    const { copies = [] } = (await base?.matcher.match(start, start + slice.length)) ?? {}
    const copied = copies.reduce((sum, copy) => sum + copy.end - copy.start, 0)
    const cost = slice.length - Math.max(copied, slice.survey?.zeros ?? 0)
    return {
      offset,
      slice,
      cost,
      packing: { compress: 'off', copies, base: copied > 0 ? base?.id : undefined },
    }
  }
}

/** Where a match must end for at most `most` of it to be copies. */
function endWithin({ end, copies }: Match, most: number): number {
  let left = most
  for (const copy of copies) {
    if (copy.end - copy.start >= left) return copy.start + left
    left -= copy.end - copy.start
  }
  return end
}
