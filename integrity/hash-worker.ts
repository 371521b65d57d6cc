/** The thread that hashes files. It may block on the disk, which the event loop may not. */
import { createHash, type Hash } from 'node:crypto'
import { closeSync, openSync, readSync } from 'node:fs'
import { parentPort } from 'node:worker_threads'
import { type PlainError, plainError } from '../platform/system-error.js'
import { KiB } from '../protocol/wire.js'
import { BlockSummer } from './block-summer.js'

export type HashRequest =
  | { kind: 'file'; session: number; path: string; start: number; end: number; tailSum?: number }
  | { kind: 'bytes'; session: number; chunks: readonly Uint8Array[] }
  | { kind: 'copy'; session: number; into: number }
  | { kind: 'end'; session: number }

export interface HashReply {
  sha256?: string
  sums?: number[]
  tailSum?: number
  error?: PlainError
}

const hashes = new Map<number, Hash>()
// Small enough to stay in the processor's cache between the read and the hash.
const buffer = Buffer.allocUnsafeSlow(256 * KiB)

function answer(request: HashRequest): HashReply {
  const hash = hashes.get(request.session) ?? createHash('sha256')
  if (request.kind === 'end') {
    hashes.delete(request.session)
    return { sha256: hash.digest('hex') }
  }
  hashes.set(request.session, hash)
  if (request.kind === 'copy') {
    hashes.set(request.into, hash.copy())
    return {}
  }
  if (request.kind === 'bytes') {
    for (const chunk of request.chunks) hash.update(chunk)
    return {}
  }
  const summer = request.tailSum === undefined ? undefined : new BlockSummer(request.start, request.tailSum)
  const file = openSync(request.path, 'r')
  try {
    for (let position = request.start; position < request.end; ) {
      const length = readSync(file, buffer, 0, Math.min(buffer.length, request.end - position), position)
      if (length === 0) return { error: { message: `the file ends early, at byte ${position}`, code: 'EOF' } }
      hash.update(buffer.subarray(0, length))
      summer?.add(buffer.subarray(0, length))
      position += length
    }
  } finally {
    closeSync(file)
  }
  return { sums: summer?.sums, tailSum: summer?.tailSum }
}

parentPort?.on('message', (request: HashRequest) => {
  try {
    parentPort?.postMessage(answer(request))
  } catch (error) {
    parentPort?.postMessage({ error: plainError(error) })
  }
})
