import { RunningHash } from '../../integrity/running-hash.js'
import { boundedMap } from '../../platform/bounded-map.js'

const MOST_KEPT = 10_000

/** The hashes of uploads whose every byte has passed through this node, kept between their requests. */
export class Hashes {
  readonly #kept = boundedMap<RunningHash>(MOST_KEPT, {
    dispose: (hash, _stem, reason) => reason === 'evict' && hash.end(),
  })

  /** A hash of the upload's first `offset` bytes, if this node has one. */
  take(stem: string, offset: number): RunningHash | undefined {
    const hash = this.#kept.get(stem)
    this.#kept.delete(stem)
    if (hash?.length === offset) return hash
    void hash?.end()
    return offset === 0 ? new RunningHash() : undefined
  }

  /** Keeps `hash` only if it ends where the upload does: it may have taken in bytes that were then dropped. */
  keep(stem: string, offset: number, hash: RunningHash): void {
    if (hash.length === offset) this.#kept.set(stem, hash)
    else void hash.end()
  }
}
