/**
 * Any page of a folder needs all that is in it, since the order is not the store's. So the first page of a large folder
 * keeps what it has read for a while, and the pages that follow are cut from that.
 */
import { setImmediate as nextTurn } from 'node:timers/promises'
import { LRUCache } from 'lru-cache'
import type { Store } from '../../storage/store.js'
import { nameOf } from '../../storage/upload.js'
import type { Child } from './level.js'

const LARGE = 2000
/** In names, for all folders together. */
const MOST_KEPT = 150_000
const KEPT_FOR = 5 * 60_000

export interface Level {
  prefix: string
  runs: Child[][]
  /** The folders in it that have files of a submission that is not finished. */
  unfinished: Set<string>
}

export class Levels {
  readonly #kept = new LRUCache<string, Level>({ maxSize: MOST_KEPT, ttl: KEPT_FOR, ttlAutopurge: true })

  constructor(store: Store) {
    store.watch(({ upload }) => {
      for (const [key, { prefix }] of [...this.#kept])
        if (!upload.published && nameOf(upload).startsWith(prefix)) this.#kept.delete(key)
    })
  }

  find(key: string): Level | undefined {
    return this.#kept.get(key)
  }

  /** Passes `runs` on, and keeps them in `level` if there are enough to be worth it. */
  async *keeping(key: string, level: Level, runs: AsyncIterable<Child[]>): AsyncGenerator<Child[]> {
    let size = 0
    this.#kept.delete(key)
    for await (const run of runs) {
      size += run.length
      if (size <= MOST_KEPT) level.runs.push(run)
      yield run
    }
    if (size >= LARGE) this.#kept.set(key, level, { size })
  }
}

/** Other requests get their turns in between. */
export async function* runsOf({ runs }: Level): AsyncGenerator<Child[]> {
  for (const run of runs) yield await nextTurn(run)
}
