/** Reads every record once at start-up. In a thread, synchronous reads are several times faster. */
import { readFileSync, statSync } from 'node:fs'
import { parentPort, workerData } from 'node:worker_threads'
import { type Entry, entryOf } from './index/entry.js'
import { isStorableId, Layout } from './layout.js'
import { fromRecordFile, parseRecordFile } from './record-format.js'

export interface ScanBatch {
  finished: Entry[]
  /** Ids that need a closer look: unfinished, undelivered, not yet adopted, or damaged. */
  others: string[]
}

const layout = new Layout(workerData)

function finishedEntry(id: string): Entry | undefined {
  try {
    const record = parseRecordFile(readFileSync(layout.record(id), 'utf8'))
    if (!record?.longhaul?.sha256 || record.longhaul.isUndelivered || record.longhaul.failure)
      return undefined
    return statSync(layout.data(id)).size >= record.offset ? entryOf(fromRecordFile(id, record)) : undefined
  } catch {
    return undefined
  }
}

parentPort?.on('message', (ids: string[]) => {
  const batch: ScanBatch = { finished: [], others: [] }
  for (const id of ids.filter(isStorableId)) {
    const entry = finishedEntry(id)
    if (entry) batch.finished.push(entry)
    else batch.others.push(id)
  }
  // One string crosses between threads faster than a thousand objects.
  parentPort?.postMessage(JSON.stringify(batch))
})
