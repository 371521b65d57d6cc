import { MessageChannel } from 'node:worker_threads'

// A message posted to a closed port is dropped, and the memory transferred with it is freed on the spot.
const { port1: closedPort } = new MessageChannel()
closedPort.close()

/**
 * Frees socket chunks now. Left to the garbage collector, they force a full collection every few dozen
 * MiB. Nothing may use the chunks afterwards. One that shares its memory with others is left alone.
 */
export function freeChunks(chunks: readonly Buffer[]): void {
  const whole = chunks.filter(
    (chunk) => chunk.length > Buffer.poolSize && chunk.length === chunk.buffer.byteLength,
  )
  if (whole.length > 0)
    closedPort.postMessage(
      null,
      whole.map((chunk) => chunk.buffer as ArrayBuffer),
    )
}
