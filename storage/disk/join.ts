/**
 * Turns the parts of a concatenation into one plain file without holding the bytes twice.
 *
 * A file can only be shortened at its end, so the copy runs backwards: move a step into the sparse final
 * file, make that durable, and cut the same step off the part.
 */

import { type FileHandle, truncate } from 'node:fs/promises'
import { readFully, withFile, writeFully } from '../../platform/durable.js'
import { freeSpace } from '../../platform/free-space.js'
import { isAllZeros, writeSparse } from '../../platform/sparse.js'
import { unlessMissing } from '../../platform/system-error.js'
import { openDirect } from '../../platform/tuning/direct-io.js'
import { noSuchFile, Problem } from '../../protocol/problems.js'
import { KiB, MiB } from '../../protocol/wire.js'
import type { Reader } from '../store.js'
import type { Catalog } from './catalog.js'
import type { Layout } from './layout.js'
import type { DiskUpload } from './record-format.js'

/** Steps start at multiples of this, as direct writes must. */
const GRAIN = 64 * KiB
const LONGEST_STEP = 64 * MiB

interface Placement {
  id: string
  start: number
  end: number
}

function placements(upload: DiskUpload): Placement[] {
  let end = 0
  return (upload.parts ?? []).map(({ id, size }) => {
    end += size
    return { id, start: end - size, end }
  })
}

/** Reads as much of `buffer` as one part can give. Zero means that the part no longer has those bytes. */
async function readPart(
  layout: Layout,
  parts: Placement[],
  buffer: Buffer,
  position: number,
): Promise<number> {
  const part = parts.find(({ end }) => position < end) as Placement
  const wanted = buffer.subarray(0, part.end - position)
  const reading = withFile(layout.data(part.id), 'r', (file) =>
    readFully(file, wanted, position - part.start),
  )
  return (await unlessMissing(reading)) ?? 0
}

const partLost = (): Problem =>
  new Problem('upload_damaged', 'A part of this file was lost before it was joined.')

/** Only blocks that are all zeros stay holes, since a direct write cannot be cut at any page. */
async function writeDirect(file: FileHandle, bytes: Buffer, position: number): Promise<void> {
  if (!isAllZeros(bytes)) await writeFully(file, [bytes], position)
}

export async function moveParts(
  layout: Layout,
  upload: DiskUpload,
  record: (joinedFrom: number) => Promise<void>,
  signal: AbortSignal,
): Promise<void> {
  const parts = placements(upload)
  // A part that is listed twice can only shrink once its first place is being filled.
  const firstPlaces = parts.filter((part, index) => parts.findIndex(({ id }) => id === part.id) === index)
  const path = layout.data(upload.id)
  // An earlier attempt may have ended in a failed flush. On ext4, writing the same pages again then leaves
  // the disk without them. So its first step is cut off, and later ones are written past the page cache.
  const isResumed = upload.joinedFrom !== undefined && upload.joinedFrom < upload.offset
  const direct = isResumed ? await openDirect(path, { isNeeded: true }) : undefined
  const buffer = direct?.memory.subarray(0, MiB) ?? Buffer.allocUnsafeSlow(MiB)
  const move = async (file: FileHandle): Promise<void> => {
    await layout.confirm()
    if (upload.joinedFrom === upload.offset) {
      await file.truncate(0)
      // It may end in a hole, which no write reaches.
      await file.truncate(upload.offset)
    }
    for (let end = upload.joinedFrom ?? 0; end > 0; ) {
      // A step is on the disk twice, so it is no longer than the room allows.
      const room = (await freeSpace(layout.root)) / 2
      const step = Math.max(GRAIN, Math.min(LONGEST_STEP, Math.max(MiB, upload.offset / 16), room))
      const start = Math.max(0, Math.ceil((end - step) / GRAIN) * GRAIN)
      for (let position = start; position < end; position += MiB) {
        signal.throwIfAborted()
        const bytes = buffer.subarray(0, end - position)
        for (let filled = 0; filled < bytes.length; ) {
          const length = await readPart(layout, parts, bytes.subarray(filled), position + filled)
          if (length === 0) throw partLost()
          filled += length
        }
        await layout.confirm()
        if (direct) await writeDirect(bytes.length % GRAIN === 0 ? direct.handle : file, bytes, position)
        else await writeSparse(file, [bytes], position)
      }
      await file.datasync()
      await record(start)
      for (const part of firstPlaces) {
        if (part.start >= end || part.end <= start) continue
        await layout.confirm()
        await truncate(layout.data(part.id), Math.max(0, start - part.start))
      }
      end = start
    }
  }
  await withFile(path, 'r+', move).finally(() => direct?.close())
}

/** Serves a file while its parts are still being moved into it. */
export function joiningReader(layout: Layout, upload: DiskUpload, whole: Reader, catalog: Catalog): Reader {
  const parts = placements(upload)
  const boundary = async (): Promise<number> => {
    const now = await catalog.get(upload.id)
    if (!now || (await catalog.isGone(upload))) throw noSuchFile()
    return now.joinedFrom ?? 0
  }
  const read = async (buffer: Buffer, position: number, end: number): Promise<void> => {
    for (let done = 0; done < buffer.length; ) {
      const next = position + done
      if (next >= (await boundary())) return whole.read(buffer.subarray(done), next, end)
      const length = await readPart(layout, parts, buffer.subarray(done), next)
      if (length === 0 && next < (await boundary())) throw partLost()
      done += length
    }
  }
  return { read, close: () => whole.close() }
}
