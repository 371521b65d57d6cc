import { pause } from '../../platform/concurrency.js'

/** Time lost between requests is made up, but no more than this, so a long stall ends in no burst. */
const CATCH_UP = 250

type Chunks = AsyncIterable<Buffer> | Iterable<Buffer>

/** Holds every connection of a call, together, to a rate. */
export class Throttle {
  /** When it last made a connection wait. */
  heldAt = 0
  #freeAt: number | undefined

  constructor(
    /** In bytes a second. */
    readonly rate: number = Number.POSITIVE_INFINITY,
  ) {}

  /** Passes `chunks` on, cut small enough that the flow is even. */
  pace(chunks: Chunks, signal: AbortSignal): Chunks {
    return Number.isFinite(this.rate) ? this.#paced(chunks, signal) : chunks
  }

  async *#paced(chunks: Chunks, signal: AbortSignal): AsyncGenerator<Buffer> {
    const step = Math.ceil(this.rate / 50)
    for await (const chunk of chunks) {
      for (let start = 0; start < chunk.length; start += step) {
        const slice = chunk.subarray(start, start + step)
        const now = performance.now()
        this.#freeAt = Math.max(this.#freeAt ?? now, now - CATCH_UP) + (slice.length / this.rate) * 1000
        if (this.#freeAt - now >= 1) {
          this.heldAt = this.#freeAt
          await pause(this.#freeAt - now, signal)
        }
        yield slice
      }
    }
  }
}
