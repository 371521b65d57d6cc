import { opendir } from 'node:fs/promises'
import { availableParallelism } from 'node:os'
import { together } from '../../platform/concurrency.js'
import { Thread } from '../../platform/thread.js'
import type { Entry } from './index/entry.js'
import type { jobs, ScanBatch } from './scan-worker.js'

const BATCH_SIZE = 1000
const FILES_FOR_A_THREAD = 20_000
const MOST_THREADS = 4

/** Calls `see` for each name in a directory, without holding them all. */
export async function eachName(
  directory: string,
  see: (name: string) => void,
  signal: AbortSignal,
): Promise<void> {
  for await (const { name } of await opendir(directory, { bufferSize: 2048 })) {
    signal.throwIfAborted()
    see(name)
  }
}

/** Reads the records of `ids`. It hands over the finished files as it goes, and returns the ids of the others. */
export async function scan(
  directory: string,
  ids: string[],
  found: (entries: Entry[]) => Promise<void>,
  signal: AbortSignal,
): Promise<string[]> {
  const others: string[] = []
  const work = async (stop: AbortSignal): Promise<void> => {
    const thread = new Thread<typeof jobs>(new URL('./scan-worker.js', import.meta.url), { youngHeap: 4 })
    try {
      while (ids.length > 0) {
        stop.throwIfAborted()
        const batch: ScanBatch = JSON.parse(
          await thread.call('scan', { directory, ids: ids.splice(-BATCH_SIZE) }),
        )
        await found(batch.finished)
        others.push(...batch.others)
      }
    } finally {
      thread.stop()
    }
  }
  const threads = Math.min(MOST_THREADS, availableParallelism(), Math.ceil(ids.length / FILES_FOR_A_THREAD))
  await together(
    Array.from({ length: threads }, () => work),
    signal,
  )
  return others
}
