/** Which of a file's bytes its base has too. The base is on the server for an upload, and here for a download. */
import type { Chunk } from '../../packing/chunker.js'
import type { Copy } from '../../protocol/delta.js'
import { PIECES } from '../../protocol/pieces.js'
import type { BaseIndex } from './base-index.js'

/** After this many blocks have come out wrong, the base has changed too much to be of use. */
export const MOST_WRONG_BLOCKS = 16

/** Cutting a file costs more than a base can save that is a hundredth of it. */
export function isWorthMatching(baseSize: number, size: number): boolean {
  return baseSize >= size / 100
}

export interface Match {
  end: number
  copies: Copy[]
}

export interface Matcher {
  /** Goes from `start` as far as `limit`, or until it has passed `budget` bytes that the base lacks. `start` goes back by a window at most. */
  match(start: number, limit: number, budget?: number): Promise<Match>
}

/** For a base with the very same content. */
export const TWIN: Matcher = {
  match: async (start, limit) => ({ end: limit, copies: [{ start, end: limit, from: start }] }),
}

export class Delta implements Matcher {
  /** Not looked up yet, with the next one last. */
  #waiting: Chunk[] = []
  #copies: Copy[] = []
  #knownTo = 0

  /** `nextPage` gives the file's chunks in order, and none while it has no more. */
  constructor(
    private readonly index: BaseIndex,
    private readonly nextPage: () => Promise<Chunk[]>,
  ) {}

  async match(start: number, limit: number, budget: number = limit): Promise<Match> {
    this.#copies = this.#copies.filter(({ end }) => end > start - PIECES.window)
    const copies: Copy[] = []
    let position = start
    let left = budget
    for (let next = 0; position < limit && left > 0; ) {
      const copy = this.#copies[next]
      if (copy && copy.start <= position && position < copy.end) {
        const end = Math.min(copy.end, limit)
        addCopy(copies, { start: position, end, from: copy.from + position - copy.start })
        position = end
      } else if (copy && copy.end <= position && next + 1 < this.#copies.length) next++
      else if (position < this.#knownTo || !(await this.#lookUpNext())) {
        const known = position < this.#knownTo ? this.#knownTo : limit
        const end = Math.min(copy && copy.start > position ? copy.start : known, limit, position + left)
        ;[position, left] = [end, left - (end - position)]
      }
    }
    return { end: position, copies }
  }

  /** False if no further chunk can be had now. */
  async #lookUpNext(): Promise<boolean> {
    if (this.#waiting.length === 0) this.#waiting = (await this.nextPage()).toReversed()
    const chunk = this.#waiting.pop()
    if (!chunk) return false
    const from = await this.index.find(chunk)
    if (from !== undefined) addCopy(this.#copies, { start: chunk.start, end: chunk.end, from })
    this.#knownTo = chunk.end
    return true
  }
}

/** One that follows on from the last makes that longer. */
function addCopy(copies: Copy[], copy: Copy): void {
  const last = copies.at(-1)
  if (last?.end === copy.start && last.from + last.end - last.start === copy.from) last.end = copy.end
  else copies.push(copy)
}
