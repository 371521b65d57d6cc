/**
 * A packed body is a row of frames, each of which stands for some of a file's bytes. A frame's head is its kind in 1 byte,
 * that length in 4, a value in 6, and the CRC-32 of those in 4.
 */
import { crc32 } from '../platform/checksums.js'
import { KiB } from '../protocol/wire.js'

/** The bytes follow; they follow in `value` bytes of Brotli; they are zeros; they are in the base at `value`. */
const KINDS = ['literal', 'brotli', 'zeros', 'copy'] as const
export const HEAD_SIZE = 15
/** What a compressed frame may expand to. */
export const LONGEST_COMPRESSED: number = 512 * KiB

const SUMMED = 11

export interface Frame {
  kind: (typeof KINDS)[number]
  length: number
  value: number
}

/** The body is not a row of sound frames. */
export class BadFrame extends Error {}

export function headOf({ kind, length, value }: Frame): Buffer {
  const head = Buffer.allocUnsafe(HEAD_SIZE)
  head.writeUIntBE(value, head.writeUInt32BE(length, head.writeUInt8(KINDS.indexOf(kind))), 6)
  head.writeUInt32BE(crc32(head.subarray(0, SUMMED)), SUMMED)
  return head
}

export function frameIn(head: Buffer): Frame {
  const kind = KINDS[head.readUInt8(0)]
  const length = head.readUInt32BE(1)
  const value = head.readUIntBE(5, 6)
  if (!kind || length === 0 || crc32(head.subarray(0, SUMMED)) !== head.readUInt32BE(SUMMED))
    throw new BadFrame("a frame's head is damaged")
  if (kind === 'brotli' && (length > LONGEST_COMPRESSED || value === 0 || value > length))
    throw new BadFrame(
      `a compressed frame stands for more than ${LONGEST_COMPRESSED} bytes, or for fewer than it has`,
    )
  return { kind, length, value }
}
