/** Finding long runs of zeros, and leaving them out of a file as holes. */

import type { FileHandle } from 'node:fs/promises'
import { KiB, type Span } from '../protocol/wire.js'
import { writeFully } from './durable.js'
import { ZEROS } from './zeros.js'

const PAGE = 4 * KiB
/** Shorter runs are not worth a write of their own. */
const SHORTEST_HOLE = 16 * KiB

export interface Extent extends Span {
  isHole: boolean
}

export function isAllZeros(bytes: Uint8Array): boolean {
  return bytes[0] === 0 && extentsIn(bytes, 0).every(({ isHole }) => isHole)
}

/** Divides `bytes`, which lie at `position` in their file, into data and holes. Holes end where the file's pages do. */
export function extentsIn(bytes: Uint8Array, position: number): Extent[] {
  const { length } = bytes
  const isZero = (start: number, end: number): boolean =>
    bytes[start] === 0 && bytes[end - 1] === 0 && ZEROS.compare(bytes, start, end, 0, end - start) === 0
  if (length <= ZEROS.length && isZero(0, length)) return [{ start: 0, end: length, isHole: true }]
  const extents: Extent[] = []
  let dataFrom = 0
  let zerosFrom = 0
  const endZeros = (end: number): void => {
    if (end - zerosFrom < SHORTEST_HOLE) return
    if (zerosFrom > dataFrom) extents.push({ start: dataFrom, end: zerosFrom, isHole: false })
    extents.push({ start: zerosFrom, end, isHole: true })
    dataFrom = end
  }
  for (let start = 0, end = PAGE - (position % PAGE); start < length; start = end, end += PAGE) {
    if (isZero(start, Math.min(end, length))) continue
    endZeros(start)
    zerosFrom = end
  }
  endZeros(length)
  if (dataFrom < length) extents.push({ start: dataFrom, end: length, isHole: false })
  return extents
}

/**
 * Writes all but the holes, so the file must hold nothing else there. Returns true if the last bytes were one:
 * the file may then be too short.
 */
export async function writeSparse(
  file: FileHandle,
  chunks: readonly Uint8Array[],
  position: number,
): Promise<boolean> {
  let data: Uint8Array[] = []
  let dataFrom = position
  let next = position
  for (const chunk of chunks) {
    for (const { start, end, isHole } of extentsIn(chunk, next)) {
      if (!isHole) data.push(end - start === chunk.length ? chunk : chunk.subarray(start, end))
      else {
        await writeFully(file, data, dataFrom)
        ;[data, dataFrom] = [[], next + end]
      }
    }
    next += chunk.length
  }
  await writeFully(file, data, dataFrom)
  return data.length === 0 && next > position
}

export function hasHoles(bytes: Buffer): boolean {
  return extentsIn(bytes, 0).length > 1
}
