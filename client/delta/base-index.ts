import type { Chunk } from '../../packing/chunker.js'
import { Wakeup } from '../../platform/concurrency.js'
import { MiB } from '../../protocol/wire.js'
import type { Pages } from './pages.js'

/** A chunk is taken for new only once the base is known this far around it. The rest is listed while bytes flow. */
const NEARBY = 1024 * MiB
/** About 40 MiB, and enough for a base of 1.5 TiB. */
const MOST_CHUNKS = 400_000

/** Where in the base each of its chunks is. If listing it fails, that costs only the saving. */
export class BaseIndex {
  readonly #places = new Map<string, number>()
  readonly #grown = new Wakeup()
  /** Whatever has been deleted lies this much further on in the base. */
  readonly #shrunkBy: number
  #listedTo = 0

  /** For a file of `size`. `near` is where its transfer begins, so that one which is resumed need not wait for all before it. */
  constructor(pages: Pages, near: number, size: number) {
    this.#shrunkBy = Math.max(0, pages.size - size)
    const start = Math.min(pages.size, Math.max(0, near - NEARBY))
    const listAll = async (): Promise<void> => {
      await this.#list(pages, start, pages.size).catch(() => {})
      this.#reached(Number.POSITIVE_INFINITY)
      await this.#list(pages, 0, start).catch(() => {})
    }
    void listAll()
  }

  async find({ hash, start }: Chunk): Promise<number | undefined> {
    while (!this.#places.has(hash) && this.#listedTo < start + this.#shrunkBy + NEARBY)
      await this.#grown.wait()
    return this.#places.get(hash)
  }

  async #list(pages: Pages, start: number, end: number): Promise<void> {
    for (let from = start; from < end && this.#places.size < MOST_CHUNKS; ) {
      const chunks = await pages.at(from)
      for (const chunk of chunks) if (!this.#places.has(chunk.hash)) this.#places.set(chunk.hash, chunk.start)
      const reached = chunks.at(-1)?.end ?? from
      if (reached === from) return
      from = reached
      this.#reached(from)
    }
  }

  #reached(position: number): void {
    this.#listedTo = Math.max(this.#listedTo, position)
    this.#grown.wake()
  }
}
