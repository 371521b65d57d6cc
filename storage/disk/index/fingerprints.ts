import { crc32 } from 'node:zlib'
import { countWhile } from '../../../platform/search.js'
import { fingerprintsOf } from '../../upload.js'
import type { Entry } from './entry.js'

const KEY = 8
const ROW = KEY + 16

/** In hex: the owner's checksum, and 4 bytes of the fingerprint. Files that share a key by chance are told apart by their records. */
export function keyOf(owner: string | null, fingerprint: string | number): string {
  const hex = (value: number): string => value.toString(16).padStart(8, '0')
  return (
    hex(crc32(JSON.stringify(owner))) +
    (typeof fingerprint === 'string' ? fingerprint.slice(0, 8) : hex(fingerprint % 2 ** 32))
  )
}

/** Finds a snapshot's files by their content: a key and an id for each fingerprint, sorted and packed. */
export class Fingerprints {
  constructor(readonly packed: Buffer = Buffer.alloc(0)) {}

  *idsAt(key: string): Generator<string> {
    const { packed } = this
    for (
      let at = this.#placeOf(Buffer.from(key, 'hex'));
      packed.toString('hex', at, at + KEY) === key;
      at += ROW
    )
      yield packed.toString('hex', at + KEY, at + ROW)
  }

  /** A file whose id is not one of ours is left out. */
  changed(removed: Entry[], added: Entry[]): Fingerprints {
    const rows = added
      .filter(({ id }) => /^[0-9a-f]{32}$/.test(id))
      .flatMap((entry) =>
        fingerprintsOf(entry).map((fingerprint) => keyOf(entry.owner, fingerprint) + entry.id),
      )
      .sort()
    const kept = this.#without(removed)
    const packed = Buffer.allocUnsafeSlow(kept.packed.length + rows.length * ROW)
    let from = 0
    let to = 0
    for (const row of rows.map((text) => Buffer.from(text, 'hex'))) {
      const at = kept.#placeOf(row)
      to += kept.packed.copy(packed, to, from, at)
      to += row.copy(packed, to)
      from = at
    }
    kept.packed.copy(packed, to, from)
    return new Fingerprints(packed)
  }

  /** By id, since the entry of a damaged file no longer has its fingerprints. */
  #without(removed: Entry[]): Fingerprints {
    if (removed.length === 0) return this
    const ids = new Set(removed.map(({ id }) => id))
    const starts = new Set(removed.map(({ id }) => Number.parseInt(id.slice(0, 6), 16)))
    const { packed } = this
    const pieces: Buffer[] = []
    let from = 0
    for (let at = 0; at < packed.length; at += ROW) {
      if (!starts.has(packed.readUIntBE(at + KEY, 3)) || !ids.has(packed.toString('hex', at + KEY, at + ROW)))
        continue
      pieces.push(packed.subarray(from, at))
      from = at + ROW
    }
    return new Fingerprints(Buffer.concat([...pieces, packed.subarray(from)]))
  }

  /** Where the first row is that does not come before `start`. */
  #placeOf(start: Buffer): number {
    const { packed } = this
    const orderAt = (at: number): number =>
      packed.readUIntBE(at, 6) - start.readUIntBE(0, 6) ||
      packed.compare(start, 0, start.length, at, at + start.length)
    return ROW * countWhile(packed.length / ROW, (row) => orderAt(row * ROW) < 0)
  }
}
