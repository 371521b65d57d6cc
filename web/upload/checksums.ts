import { blockStart, MiB } from '../../protocol/wire.js'
import type { Job } from '../checksum-worker.js'

/** A file this small is hashed too soon to be worth a thread of its own. */
const QUICK = 16 * MiB

const UNREADABLE = 'The file has changed or moved since it was chosen. Choose it again.'

const startWorker = (): Worker =>
  new Worker(new URL('checksum-worker.js', import.meta.url), { type: 'module' })
let workers: { quick: Worker; slow: Worker } | undefined

/** To be called early: once the network is gone, it is too late to load a worker's script. */
export function prepareChecksums(): { quick: Worker; slow: Worker } {
  workers ??= { quick: startWorker(), slow: startWorker() }
  return workers
}

function ask<T>(worker: Worker, kind: Job['kind'], blob: Blob, signal: AbortSignal): Promise<T> {
  const { port1, port2 } = new MessageChannel()
  worker.postMessage({ kind, blob, reply: port2 } satisfies Job, [port2])
  return new Promise<T>((resolve, reject) => {
    const abort = (): void => {
      port1.postMessage('stop')
      reject(signal.reason)
    }
    if (signal.aborted) abort()
    signal.addEventListener('abort', abort, { once: true })
    port1.onmessage = ({ data }: MessageEvent<{ value?: T }>): void => {
      signal.removeEventListener('abort', abort)
      port1.close()
      if (data.value === undefined) reject(new Error(UNREADABLE))
      else resolve(data.value)
    }
  })
}

/** For each block that `start` to `end` touches, its CRC-32 from the block's own start. */
export function blockSums(file: Blob, start: number, end: number, signal: AbortSignal): Promise<number[]> {
  return ask(prepareChecksums().quick, 'sums', file.slice(blockStart(start), end), signal)
}

export function sha256Of(file: Blob, signal: AbortSignal): Promise<string> {
  return ask(prepareChecksums()[file.size <= QUICK ? 'quick' : 'slow'], 'sha256', file, signal)
}
