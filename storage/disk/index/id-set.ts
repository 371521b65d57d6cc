import { createHash } from 'node:crypto'
import { countWhile } from '../../../platform/search.js'

const KEY = 16

/** Our own ids are 16 bytes as they are. Adopted ones are hashed to that length. */
function keyOf(id: string): Buffer {
  const key = id.length === 2 * KEY && id === id.toLowerCase() ? Buffer.from(id, 'hex') : undefined
  return key?.length === KEY ? key : createHash('sha256').update(id).digest().subarray(0, KEY)
}

/** The ids of a snapshot, sorted and packed: all of it that stays in memory for each file. */
export class IdSet {
  constructor(readonly packed: Buffer = Buffer.alloc(0)) {}

  get size(): number {
    return this.packed.length / KEY
  }

  /** -1 if it is not there. */
  indexOf(id: string): number {
    if (this.size === 0) return -1
    const key = keyOf(id)
    const index = this.#placeOf(key)
    return index < this.size && this.#compare(index, key) === 0 ? index : -1
  }

  /** Each of `removed` must be there, and none of `added` unless it is removed too. */
  changed(removed: string[], added: string[]): IdSet {
    const edits = [
      ...added
        .map(keyOf)
        .sort(Buffer.compare)
        .map((key) => ({ at: this.#placeOf(key), key })),
      ...removed.map((id) => ({ at: this.indexOf(id), key: undefined })),
    ].sort((a, b) => a.at - b.at)
    const packed = Buffer.allocUnsafeSlow(this.packed.length + (added.length - removed.length) * KEY)
    let from = 0
    let to = 0
    for (const { at, key } of edits) {
      to += this.packed.copy(packed, to, from * KEY, at * KEY)
      if (key) to += key.copy(packed, to)
      from = key ? at : at + 1
    }
    this.packed.copy(packed, to, from * KEY)
    return new IdSet(packed)
  }

  #placeOf(key: Buffer): number {
    return countWhile(this.size, (index) => this.#compare(index, key) < 0)
  }

  #compare(index: number, key: Buffer): number {
    const start = index * KEY
    return (
      this.packed.readUInt32BE(start) - key.readUInt32BE(0) ||
      this.packed.compare(key, 0, KEY, start, start + KEY)
    )
  }
}
