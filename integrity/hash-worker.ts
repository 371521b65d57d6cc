/** The thread that hashes. It keeps a running SHA-256 for each session, and feeds it from memory or from a file. */
import { createHash, type Hash } from 'node:crypto'
import { closeSync, openSync, readSync } from 'node:fs'
import { offer } from '../platform/thread.js'
import { KiB, type Span } from '../protocol/wire.js'
import { BlockSummer } from './block-summer.js'

export interface Session {
  id: number
  isNew: boolean
}

export interface FileSlice extends Span {
  /** A path, or a descriptor that stays open until the answer has come. */
  file: string | number
  /** Asks for the block checksums too. It is the checksum of the block's bytes before `start`. */
  tailSum?: number
}

export interface Sums {
  sums: number[]
  tailSum: number
}

const hashes = new Map<number, Hash>()
// Small enough to stay in the processor's cache between the read and the hash.
const buffer = Buffer.allocUnsafeSlow(256 * KiB)

function hashOf({ id, isNew }: Session): Hash {
  if (isNew) hashes.set(id, createHash('sha256'))
  const hash = hashes.get(id)
  if (!hash) throw new Error('The hash has ended, or was lost with its thread.')
  return hash
}

export const jobs = {
  addBytes({ session, chunks }: { session: Session; chunks: readonly Uint8Array[] }): void {
    const hash = hashOf(session)
    for (const chunk of chunks) hash.update(chunk)
  },

  /** Without a session it makes only the block checksums. */
  addFile({ session, file, start, end, tailSum }: FileSlice & { session?: Session }): Sums {
    const hash = session && hashOf(session)
    const summer = new BlockSummer(start, tailSum)
    const descriptor = typeof file === 'string' ? openSync(file, 'r') : file
    try {
      for (let position = start; position < end; ) {
        const length = readSync(descriptor, buffer, 0, Math.min(buffer.length, end - position), position)
        if (length === 0)
          throw Object.assign(new Error(`the file ends early, at byte ${position}`), { code: 'EOF' })
        hash?.update(buffer.subarray(0, length))
        if (tailSum !== undefined) summer.add(buffer.subarray(0, length))
        position += length
      }
    } finally {
      if (descriptor !== file) closeSync(descriptor)
    }
    return { sums: summer.sums, tailSum: summer.tailSum }
  },

  fork({ session, into }: { session: Session; into: number }): void {
    hashes.set(into, hashOf(session).copy())
  },

  end({ session }: { session: Session }): string {
    const hash = hashOf(session)
    hashes.delete(session.id)
    return hash.digest('hex')
  },
}

offer(jobs)
