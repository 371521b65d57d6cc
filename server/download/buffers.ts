/** Reused buffers for downloads. They shrink as downloads multiply, so the total stays within a budget. */
import { KiB, MiB } from '../../protocol/wire.js'

const BUDGET = 16 * MiB
const SMALLEST = 16 * KiB
const LARGEST = 512 * KiB
const MOST_IDLE = 8 * MiB

const idle = new Map<number, Buffer[]>()
let idleBytes = 0
let downloads = 0

/** Counts a download, which holds two buffers, until the function returned is called. */
export function countDownload(): () => void {
  downloads++
  return () => void downloads--
}

/** It may be smaller than `wanted`. */
export function borrow(wanted: number): Buffer {
  const share = 2 ** Math.floor(Math.log2(BUDGET / (2 * downloads)))
  const size = Math.max(SMALLEST, Math.min(LARGEST, share, 2 ** Math.ceil(Math.log2(wanted))))
  const buffer = idle.get(size)?.pop()
  if (buffer) idleBytes -= size
  return buffer ?? Buffer.allocUnsafeSlow(size)
}

/** Only for a buffer that the socket has finished with. */
export function giveBack(buffer: Buffer): void {
  if (idleBytes + buffer.length > MOST_IDLE) {
    // The sizes in demand have changed.
    idle.clear()
    idleBytes = 0
  }
  const buffers = idle.get(buffer.length) ?? []
  idle.set(buffer.length, buffers)
  buffers.push(buffer)
  idleBytes += buffer.length
}
