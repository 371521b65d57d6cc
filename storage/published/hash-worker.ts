/** Hashes published files in a thread of their own, so that no upload's hash waits behind a terabyte. */
import { createHash, type Hash } from 'node:crypto'
import { readSync } from 'node:fs'
import { BlockSummer } from '../../integrity/block-summer.js'
import { offer } from '../../platform/thread.js'
import { lowerThreadPriority } from '../../platform/tuning/thread-priority.js'
import { KiB } from '../../protocol/wire.js'

lowerThreadPriority()

const hashes = new Map<number, Hash>()
const buffer = Buffer.allocUnsafeSlow(256 * KiB)

interface Slice {
  descriptor: number
  /** At a block's start. */
  start: number
  end: number
  /** Without it, only the block checksums are made. */
  hash?: { isLast: boolean }
}

function slice({ descriptor, start, end, hash: wanted }: Slice): {
  sums: number[]
  tailSum: number
  sha256?: string
} {
  const hash = wanted && (start === 0 ? createHash('sha256') : hashes.get(descriptor))
  hashes.delete(descriptor)
  if (wanted && !hash) throw new Error('The hash was lost.')
  const summer = new BlockSummer(start)
  while (summer.offset < end) {
    const length = readSync(
      descriptor,
      buffer,
      0,
      Math.min(buffer.length, end - summer.offset),
      summer.offset,
    )
    if (length === 0) throw new Error('The file ends early.')
    hash?.update(buffer.subarray(0, length))
    summer.add(buffer.subarray(0, length))
  }
  if (hash && !wanted?.isLast) hashes.set(descriptor, hash)
  return {
    sums: summer.sums,
    tailSum: summer.tailSum,
    sha256: wanted?.isLast ? hash?.digest('hex') : undefined,
  }
}

export type HashJobs = { slice: typeof slice }

offer({ slice })
