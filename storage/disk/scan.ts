import { Worker } from 'node:worker_threads'
import { onAbort } from '../../platform/concurrency.js'
import type { Entry } from './catalogue-entry.js'
import type { ScanBatch } from './scan-worker.js'

/** Hands over the finished files in a data directory as they are read, and returns the ids of the others. */
export function scan(
  directory: string,
  found: (entry: Entry) => void,
  signal: AbortSignal,
): Promise<string[]> {
  const worker = new Worker(new URL('./scan-worker.js', import.meta.url), {
    workerData: directory,
    execArgv: [],
  })
  const unlink = onAbort(signal, () => void worker.terminate())
  const others: string[] = []
  worker.on('message', (text: string) => {
    const batch: ScanBatch = JSON.parse(text)
    for (const entry of batch.finished) found(entry)
    others.push(...batch.others)
  })
  return new Promise<string[]>((resolve, reject) => {
    worker.once('error', reject)
    worker.once('exit', () => resolve(others))
  }).finally(unlink)
}
