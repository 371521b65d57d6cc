import { MessageChannel } from 'node:worker_threads'
import { KiB } from '../../protocol/wire.js'

const WORTH_FREEING = 4 * KiB

// Node 20 has no `transfer`. There, memory sent to a closed port is dropped and freed on the spot.
const { port1: closedPort } = new MessageChannel()
closedPort.close()
const transfer = (ArrayBuffer.prototype as { transfer?: (length: number) => unknown }).transfer

/**
 * Frees socket chunks now. Left to the garbage collector, they force a full collection every few dozen
 * MiB. Nothing may use the chunks afterwards. One that shares its memory with others is left alone.
 */
export function freeChunks(chunks: readonly Buffer[]): void {
  const whole = chunks
    .filter(({ length, buffer }) => length >= WORTH_FREEING && length === buffer.byteLength)
    .map(({ buffer }) => buffer as ArrayBuffer)
  if (transfer) for (const buffer of whole) transfer.call(buffer, 0)
  else if (whole.length > 0) closedPort.postMessage(null, whole)
}

/** The same for the memory that `views` lie in, of which they must be the last users. Node's pool of small buffers is spared. */
export function freeBehind(views: readonly Uint8Array[]): void {
  const memories = [...new Set(views.map(({ buffer }) => buffer))].filter(
    ({ byteLength }) => byteLength > Buffer.poolSize,
  )
  freeChunks(memories.map((memory) => Buffer.from(memory)))
}
