import { once } from 'node:events'
import { readdir } from 'node:fs/promises'
import { availableParallelism } from 'node:os'
import { Worker } from 'node:worker_threads'
import { together } from '../../platform/concurrency.js'
import type { Entry } from './catalogue-entry.js'
import type { ScanBatch } from './scan-worker.js'

const RECORD_SUFFIX = '.json'
const BATCH_SIZE = 1000
const FILES_FOR_A_THREAD = 20_000
const MOST_THREADS = 4

/** Hands over the finished files in a data directory as they are read, and returns the ids of the others. */
export async function scan(
  directory: string,
  found: (entry: Entry) => void,
  signal: AbortSignal,
): Promise<string[]> {
  const ids = (await readdir(directory))
    .filter((name) => name.endsWith(RECORD_SUFFIX))
    .map((name) => name.slice(0, -RECORD_SUFFIX.length))
  const others: string[] = []
  const work = async (stop: AbortSignal): Promise<void> => {
    const worker = new Worker(new URL('./scan-worker.js', import.meta.url), {
      workerData: directory,
      execArgv: [],
      resourceLimits: { maxYoungGenerationSizeMb: 4 },
    })
    try {
      while (ids.length > 0) {
        worker.postMessage(ids.splice(-BATCH_SIZE))
        const batch: ScanBatch = JSON.parse((await once(worker, 'message', { signal: stop }))[0])
        for (const entry of batch.finished) found(entry)
        others.push(...batch.others)
      }
    } finally {
      await worker.terminate()
    }
  }
  const threads = Math.min(MOST_THREADS, availableParallelism(), Math.ceil(ids.length / FILES_FOR_A_THREAD))
  await together(
    Array.from({ length: threads }, () => work),
    signal,
  )
  return others
}
