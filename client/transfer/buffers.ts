/** Buffers that are used again and again. Left to the garbage collector, they would pile up. */
import { KiB, MiB } from '../../protocol/wire.js'

const SIZES = [64 * KiB, 256 * KiB, MiB]
/** Of each size. */
const MOST_SPARE = 8 * MiB

const spare = new Map<number, Buffer[]>(SIZES.map((size) => [size, []]))

/** At least `wanted` long, or else a block. */
export function borrow(wanted: number): Buffer {
  const size = SIZES.find((one) => one >= wanted) ?? MiB
  return spare.get(size)?.pop() ?? Buffer.allocUnsafeSlow(size)
}

/** Empties `buffers`. */
export function giveBack(buffers: Buffer[]): void {
  for (const buffer of buffers.splice(0)) {
    const alike = spare.get(buffer.length) as Buffer[]
    if (alike.length * buffer.length < MOST_SPARE) alike.push(buffer)
  }
}
