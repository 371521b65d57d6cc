import { Semaphore } from '../../platform/concurrency.js'
import { readNote } from '../notes.js'
import type { Registry } from '../store.js'
import type { Layout } from './layout.js'

/** How many numbers one write to the disk sets aside. */
const STRIDE = 2 ** 16

/**
 * Hands out rising numbers. The highest that may be in use is on disk first, so a restart goes on above it. It never
 * starts below the clock either, which keeps the order if that note is lost.
 */
export class Sequence {
  readonly #oneAtATime = new Semaphore(1)
  #last = 0
  #ceiling = 0

  constructor(
    private readonly layout: Layout,
    private readonly registry: Registry,
  ) {}

  next(count: number): Promise<number[]> {
    return this.#oneAtATime.run(async () => {
      if (this.#last + count > this.#ceiling) await this.#reserve(count)
      return Array.from({ length: count }, () => ++this.#last)
    })
  }

  async #reserve(count: number): Promise<void> {
    await this.layout.upgrade()
    const saved = await readNote<number>(this.registry, 'history', 'sequence')
    const last = Math.max(this.#last, Number(saved) || 0, Date.now())
    await this.registry.put('history', 'sequence', last + count + STRIDE)
    this.#last = last
    this.#ceiling = last + count + STRIDE
  }
}
