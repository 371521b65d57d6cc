/**
 * Any page of a folder needs all that is in it, since the order is not the store's. So the first page of a large folder
 * keeps what it has read for a while, and the pages that follow are cut from that.
 */
import { setImmediate as nextTurn } from 'node:timers/promises'
import { LRUCache } from 'lru-cache'
import type { Store } from '../../storage/store.js'
import { isReadOnly, nameOf } from '../../storage/upload.js'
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
  /** All of it is published, so it looks the same to every reader. */
  isCommon: boolean
}

export class Levels {
  readonly #kept = new LRUCache<string, Level>({ maxSize: MOST_KEPT, ttl: KEPT_FOR, ttlAutopurge: true })
  /** Which kept level each view leads to. */
  readonly #views = new LRUCache<string, string>({ max: 1000 })
  readonly #beingRead = new Set<Level>()

  constructor(store: Store) {
    store.watch(({ upload }) => {
      const holdsIt = ({ prefix }: Level): boolean => !isReadOnly(upload) && nameOf(upload).startsWith(prefix)
      for (const [key, level] of [...this.#kept]) if (holdsIt(level)) this.#kept.delete(key)
      for (const level of this.#beingRead) if (holdsIt(level)) this.#beingRead.delete(level)
    })
  }

  /** `view` names a folder as one caller sees it. */
  find(view: string): Level | undefined {
    return this.#kept.get(this.#views.get(view) ?? '')
  }

  /** Passes `runs` on, and keeps them in `level` if there are enough to be worth it. */
  async *keeping(view: string, level: Level, runs: AsyncIterable<Child[]>): AsyncGenerator<Child[]> {
    let size = 0
    this.#views.delete(view)
    this.#beingRead.add(level)
    try {
      for await (const run of runs) {
        size += run.length
        if (size <= MOST_KEPT) level.runs.push(run)
        yield run
      }
      const key = level.isCommon ? `common ${level.prefix}` : view
      this.#kept.delete(key)
      if (size < LARGE || !this.#beingRead.has(level)) return
      this.#kept.set(key, level, { size })
      this.#views.set(view, key)
    } finally {
      this.#beingRead.delete(level)
    }
  }
}

/** Other requests get their turns in between. */
export async function* runsOf({ runs }: Level): AsyncGenerator<Child[]> {
  for (const run of runs) yield await nextTurn(run)
}
