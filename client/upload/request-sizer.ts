import { KiB, MiB } from '../../protocol/wire.js'

const SMALLEST = 4 * KiB
const FIRST = 4 * MiB
/** The checksums are read ahead of the bytes, and this much is still in the page cache when its turn comes. */
const LARGEST = 256 * MiB
const TARGET_SECONDS = 3
/** After a failure, this many requests must succeed before a larger one is tried. */
const PROBATION = 8

/** Finds the request size that the path allows: long enough to hide the round trip, short enough to get through. */
export class RequestSizer {
  size: number
  #ceiling = LARGEST
  #probation = -PROBATION

  constructor(rateLimit: number) {
    this.size = this.#bounded(Math.min(FIRST, rateLimit * TARGET_SECONDS))
  }

  succeeded(length: number, milliseconds: number): void {
    const fitting = (length / Math.max(1, milliseconds)) * 1000 * TARGET_SECONDS
    const growth = this.#probation > 0 ? 1 : this.#probation > -PROBATION ? 2 : 8
    this.#probation--
    // A short request says little about a long one, unless it was slow.
    if (length >= this.size / 2 || milliseconds > TARGET_SECONDS * 1000) {
      this.size = this.#bounded(Math.min(fitting, this.size * growth))
    }
  }

  /** A request of `length` ended without the server keeping any of it. */
  failed(length: number): void {
    this.size = this.#bounded(length / 2)
    this.#probation = PROBATION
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
