/** Reads every record once at start-up. In a thread, synchronous reads are several times faster. */

import { readFileSync, statSync } from 'node:fs'
import { offer } from '../../platform/thread.js'
import { hasStepDue } from '../upload.js'
import { type Entry, entryOf } from './index/entry.js'
import { isStorableId, Layout } from './layout.js'
import { fromRecordFile, parseRecordFile } from './record-format.js'

export interface ScanBatch {
  finished: Entry[]
  /** Ids that need a closer look: unfinished, with a step due, not yet adopted, or damaged. */
  others: string[]
}

function finishedEntry(layout: Layout, id: string): Entry | undefined {
  try {
    const record = parseRecordFile(readFileSync(layout.record(id), 'utf8'))
    if (!record?.longhaul?.sha256 || hasStepDue(record.longhaul) || record.longhaul.failure) return undefined
    return statSync(layout.data(id)).size >= record.offset ? entryOf(fromRecordFile(id, record)) : undefined
  } catch {
    return undefined
  }
}

function scan({ directory, ids }: { directory: string; ids: string[] }): string {
  const layout = new Layout(directory)
  const batch: ScanBatch = { finished: [], others: [] }
  for (const id of ids.filter(isStorableId)) {
    const entry = finishedEntry(layout, id)
    if (entry) batch.finished.push(entry)
    else batch.others.push(id)
  }
  // One string crosses between threads faster than a thousand objects.
  return JSON.stringify(batch)
}

export const jobs = { scan }

offer(jobs)
