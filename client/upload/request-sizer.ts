import { BLOCK_SIZE, KiB, MiB } from '../../protocol/wire.js'

const SMALLEST = 4 * KiB
/** Until the link has been measured. A few seconds' worth on the slowest. */
const FIRST = 32 * KiB
/** Up to here requests grow gently, because a short one may have passed in a burst. */
const MEDIUM = 4 * MiB
/** The checksums are read ahead of the bytes, and this much is still in the page cache when its turn comes. */
export const LARGEST: number = 256 * MiB
const TARGET_SECONDS = 3
/** After a failure, this many requests must succeed before a larger one is tried. */
const PROBATION = 8

/** Where a request of at most `size` from `offset` ends: at a block's end, or at an S3 segment's, if it is long enough. */
export function endOf(offset: number, size: number): number {
  const unit = [8 * MiB, BLOCK_SIZE].find((length) => size >= length) ?? 1
  return offset + size - ((offset + size) % unit)
}

/** Finds the request size that the path allows: long enough to hide the round trip, short enough to get through. */
export class RequestSizer {
  size: number
  /** How fast the last request went, in bytes a millisecond. */
  rate: number | undefined
  #ceiling = LARGEST
  #probation = -PROBATION

  /** `rateLimit` is in bytes a second. `rate` is what an earlier upload measured. */
  constructor(rateLimit: number, rate?: number, unmeasured: number = FIRST) {
    const first = rate ? Math.min(MEDIUM, rate * 1000 * TARGET_SECONDS) : unmeasured
    this.size = this.#bounded(Math.min(first, rateLimit * TARGET_SECONDS))
    this.rate = rate
  }

  succeeded(length: number, milliseconds: number): void {
    const growth = this.#probation > 0 ? 1 : this.#probation > -PROBATION ? 2 : this.size < MEDIUM ? 4 : 8
    this.#probation--
    // A short request says little about a long one, unless it was slow.
    if (length < this.size / 2 && milliseconds < TARGET_SECONDS * 1000) return
    this.rate = length / Math.max(1, milliseconds)
    this.size = this.#bounded(Math.min(this.rate * 1000 * TARGET_SECONDS, this.size * growth))
  }

  /** A request of `length` ended without the server keeping any of it. */
  failed(length: number): void {
    this.size = this.#bounded(Math.min(this.size, length / 2))
    this.#probation = PROBATION
  }

  /** Nothing was heard for long. The link may have become far slower, so it is measured afresh. */
  wentSilent(): void {
    this.size = this.#bounded(Math.min(this.size, FIRST))
    this.rate = undefined
  }

  /** A proxy answered 413. Returns false if there is nothing smaller to try. */
  refused(length: number): boolean {
    this.#ceiling = 2 ** (Math.ceil(Math.log2(length)) - 1)
    this.size = this.#bounded(this.size)
    return length > SMALLEST
  }

  #bounded(size: number): number {
    return Math.max(SMALLEST, Math.min(this.#ceiling, Math.floor(size)))
  }
}
