/** Operations on many small files at once, in a thread of their own. */

import { closeSync, openSync, readFileSync, readSync, rmSync, statSync } from 'node:fs'
import { type NewFile, renameBlocking, writeAndFlush } from '../../platform/bulk-write.js'
import { codeOf } from '../../platform/system-error.js'
import { offer } from '../../platform/thread.js'
import { LIMITS } from '../../protocol/wire.js'
import { isStorableId, Layout } from './layout.js'
import { parseRecordFile } from './record-format.js'

interface Batch {
  root: string
  ids: string[]
}

export const jobs = {
  /** Puts each file's content in place and its record in the scratch directory, all flushed. */
  async stage({
    root,
    ids,
    records,
    sizes,
    bytes,
  }: Batch & { records: string[]; sizes: number[]; bytes: Uint8Array }): Promise<void> {
    const layout = new Layout(root)
    let end = 0
    const files = ids.flatMap((id, index): NewFile[] => {
      const size = sizes[index] as number
      end += size
      return [
        { path: layout.newRecord(id), content: Buffer.from(records[index] as string) },
        { path: layout.data(id), content: bytes.subarray(end - size, end) },
      ]
    })
    const failure = (await writeAndFlush(files)).find(Boolean)
    if (failure) throw failure
  },

  commit({ root, ids }: Batch): void {
    const layout = new Layout(root)
    for (const id of ids) renameBlocking(layout.newRecord(id), layout.record(id))
  },

  undo({ root, ids }: Batch): void {
    const layout = new Layout(root)
    for (const id of ids)
      for (const path of [layout.data(id), layout.record(id), layout.newRecord(id)])
        rmSync(path, { force: true })
  },

  /** Null for a file that is not there. */
  readTexts({ paths }: { paths: string[] }): (string | null)[] {
    return paths.map((path) => {
      try {
        return statSync(path, { throwIfNoEntry: false }) ? readFileSync(path, 'utf8') : null
      } catch (error) {
        if (codeOf(error) === 'ENOENT') return null
        throw error
      }
    })
  },

  /** The record and content of each small finished file. Any other has an empty record. */
  read({ root, ids }: Batch): { records: string[]; sizes: number[]; bytes: Uint8Array } {
    const layout = new Layout(root)
    let room = LIMITS.batchBytes
    const found = ids.map((id) => {
      try {
        const text = isStorableId(id) ? readFileSync(layout.record(id), 'utf8') : ''
        const { offset: size = 0, longhaul } = parseRecordFile(text) ?? {}
        if (!longhaul?.sha256 || longhaul.failure || size > Math.min(room, LIMITS.batchFileSize))
          return undefined
        room -= size
        return { id, text, size }
      } catch {
        return undefined
      }
    })
    const bytes = Buffer.allocUnsafeSlow(LIMITS.batchBytes - room)
    let end = 0
    const whole = found.map((file) => {
      if (!file || !fill(layout.data(file.id), bytes.subarray(end, end + file.size))) return undefined
      end += file.size
      return file
    })
    return {
      records: whole.map((file) => file?.text ?? ''),
      sizes: whole.map((file) => file?.size ?? 0),
      bytes,
    }
  },
}

/** False for a file that is damaged or gone. Asking for it by itself says which. */
function fill(path: string, buffer: Buffer): boolean {
  let descriptor: number | undefined
  try {
    descriptor = openSync(path, 'r')
    return readSync(descriptor, buffer) === buffer.length
  } catch {
    return false
  } finally {
    if (descriptor !== undefined) closeSync(descriptor)
  }
}

offer(jobs)
