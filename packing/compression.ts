/** Compressing one frame's bytes, in the thread pool. */
import { promisify } from 'node:util'
import { brotliCompress, brotliDecompress, constants } from 'node:zlib'
import { Semaphore } from '../platform/concurrency.js'
import { freeChunks } from '../platform/tuning/free-chunks.js'
import { KiB } from '../protocol/wire.js'
import { BadFrame } from './frames.js'

const SAMPLE = 2 * KiB
/** Below this many bits a byte, counting letters alone saves a tenth. */
const PROMISING = 7.2
const PARAMS = { [constants.BROTLI_PARAM_QUALITY]: 1, [constants.BROTLI_PARAM_LGWIN]: 19 }
/** zlib's output buffer is longer than its content by this, so that it is never one from Node's shared pool. */
const SLACK = 16 * KiB

const compress = promisify(brotliCompress)
const decompress = promisify(brotliDecompress)
/** The pool's other threads are for the disk. A sender's frame can also ask for a window of 16 MiB. */
const threads = new Semaphore(3)
const BACKLOG = 12

/** Judged by the entropy of a sample, which takes microseconds. */
export function isPromising(bytes: Uint8Array): boolean {
  if (bytes.length < SAMPLE / 2) return false
  const counts = new Uint16Array(256)
  const step = Math.floor(bytes.length / SAMPLE) | 1
  const taken = Math.ceil(bytes.length / step)
  for (let index = 0; index < bytes.length; index += step) (counts[bytes[index] as number] as number)++
  let bits = 0
  for (const count of counts) if (count > 0) bits -= count * Math.log2(count / taken)
  return bits < PROMISING * taken
}

/** So many frames wait for a thread that the processor is the limit, and not the link. */
export function isBacklogged(): boolean {
  return threads.waiting() >= BACKLOG
}

/** Undefined unless it shrinks. */
export async function compressed(bytes: Uint8Array): Promise<Buffer | undefined> {
  const output = await threads.run(() => compress(bytes, { params: PARAMS, chunkSize: bytes.length + SLACK }))
  const kept = takenFrom(output)
  return kept.length < bytes.length * 0.97 ? kept : undefined
}

export async function decompressed(bytes: Uint8Array, length: number): Promise<Buffer> {
  const output = await threads
    .run(() => decompress(bytes, { maxOutputLength: length, chunkSize: length + SLACK }))
    .catch(() => undefined)
  if (output?.length === length) return takenFrom(output)
  throw new BadFrame('a compressed frame is damaged, or not of the length that it says')
}

/** zlib returns a view of a larger buffer. This frees that, and returns a copy that can be freed in its turn. */
function takenFrom(output: Buffer): Buffer {
  const copy = Buffer.from(output)
  if (output.buffer.byteLength > SLACK) freeChunks([Buffer.from(output.buffer)])
  return copy
}
