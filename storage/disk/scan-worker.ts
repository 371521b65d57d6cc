/** Reads every record once at start-up. In a thread, synchronous reads are several times faster. */
import { opendirSync, readFileSync } from 'node:fs'
import { parentPort, workerData } from 'node:worker_threads'
import { type Entry, entryOf } from './catalogue-entry.js'
import { isStorableId, Layout } from './layout.js'
import { fromRecordFile, parseRecordFile } from './record-format.js'

export interface ScanBatch {
  finished: Entry[]
  /** Ids that need a closer look: unfinished, not yet adopted, or unreadable. */
  others: string[]
}

const layout = new Layout(workerData)
let batch: ScanBatch = { finished: [], others: [] }

function finishedEntry(id: string): Entry | undefined {
  try {
    const record = parseRecordFile(readFileSync(layout.record(id), 'utf8'))
    return record?.longhaul?.sha256 ? entryOf(fromRecordFile(id, record)) : undefined
  } catch {
    return undefined
  }
}

function send(): void {
  // One string crosses between threads faster than a thousand objects.
  parentPort?.postMessage(JSON.stringify(batch))
  batch = { finished: [], others: [] }
}

const directory = opendirSync(layout.root, { bufferSize: 1024 })
for (let item = directory.readSync(); item; item = directory.readSync()) {
  const id = item.name.slice(0, -'.json'.length)
  if (!item.name.endsWith('.json') || !isStorableId(id)) continue
  const entry = finishedEntry(id)
  if (entry) batch.finished.push(entry)
  else batch.others.push(id)
  if (batch.finished.length + batch.others.length === 1000) send()
}
directory.closeSync()
send()
