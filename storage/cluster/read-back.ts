import { BlockSummer } from '../../integrity/block-summer.js'
import { RunningHash } from '../../integrity/running-hash.js'
import { markHandled } from '../../platform/concurrency.js'
import { MiB } from '../../protocol/wire.js'
import type { Reader } from '../store.js'
import { BufferPool } from './buffer-pool.js'

/** One GET is slower than the hash, so several run ahead of it. */
const LANES = 4
const pool = new BufferPool(4 * MiB, 6)

/** Reads a stored file from end to end for its SHA-256 and its block checksums. */
export async function readBack(
  openReader: () => Reader,
  size: number,
  signal: AbortSignal,
): Promise<{ sha256: string; summer: BlockSummer }> {
  const hash = new RunningHash()
  const summer = new BlockSummer()
  const readers = Array.from({ length: LANES }, openReader)
  // Each window waits for the one before it, so they reach the hash in order.
  const windows: Promise<void>[] = []
  const pass = async (reader: Reader, start: number, previous: Promise<void> | undefined): Promise<void> => {
    const buffer = await pool.borrow()
    try {
      const bytes = buffer.subarray(0, size - start)
      await reader.read(bytes, start, start + bytes.length)
      await previous
      summer.add(bytes)
      await hash.add([bytes])
    } finally {
      pool.giveBack(buffer)
    }
  }
  try {
    for (let start = 0; start < size; start += pool.size) {
      if (windows.length === LANES) await windows.shift()
      signal.throwIfAborted()
      windows.push(markHandled(pass(readers[(start / pool.size) % LANES] as Reader, start, windows.at(-1))))
    }
    await windows.at(-1)
    return { sha256: await hash.end(), summer }
  } catch (error) {
    await Promise.allSettled(windows)
    void hash.end()
    throw error
  } finally {
    for (const reader of readers) reader.close()
  }
}
