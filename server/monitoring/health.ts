import { markHandled } from '../../platform/concurrency.js'
import type { Store } from '../../storage/store.js'

const REFRESH_AFTER = 500
const GOOD_FOR = 1500

/** Whether the storage works. Frequent probes share one look at it, and do not queue behind its flushes. */
export class Health {
  #soundAt = Number.NEGATIVE_INFINITY
  #looking: Promise<void> | undefined

  constructor(private readonly store: Store) {}

  async check(): Promise<void> {
    const age = performance.now() - this.#soundAt
    if (age < REFRESH_AFTER) return
    this.#looking ??= markHandled(this.#look())
    if (age > GOOD_FOR) await this.#looking
  }

  async #look(): Promise<void> {
    try {
      await this.store.checkHealth()
      this.#soundAt = performance.now()
    } finally {
      this.#looking = undefined
    }
  }
}
