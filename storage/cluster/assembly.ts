/** Turns a finished file's segments into one plain object. Any node can go on where another stopped. */
import { createHash } from 'node:crypto'
import { Readable } from 'node:stream'
import { forEachLimited } from '../../platform/concurrency.js'
import { isProblem } from '../../protocol/problems.js'
import { KiB, type Span } from '../../protocol/wire.js'
import { chunksOf } from '../content.js'
import { damaged } from '../upload.js'
import type { Bucket } from './bucket.js'
import { fileKey } from './keys.js'
import type { ClusterLease } from './lease.js'
import { readBack } from './read-back.js'
import type { ClusterReader } from './reader.js'
import { SEGMENT_SIZE } from './writer.js'

const MOST_PARTS = 10_000
const PARTS_AT_ONCE = 4
const CHUNK_SIZE = 256 * KiB

/** Equal parts but for the last. They follow from the length alone, so no interruption can add one. */
export function planParts(size: number): Span[] {
  const partSize = SEGMENT_SIZE * Math.max(1, Math.ceil(size / MOST_PARTS / SEGMENT_SIZE))
  return Array.from({ length: Math.ceil(size / partSize) }, (_, index) => ({
    start: index * partSize,
    end: Math.min(size, (index + 1) * partSize),
  }))
}

/** A file whose segments turn out to be damaged is marked as failed, and its segments are kept. */
export async function assemble(bucket: Bucket, lease: ClusterLease): Promise<void> {
  const { upload, signal } = lease
  const key = fileKey(upload.stem)
  const isIntact = async (isAssembled?: true): Promise<boolean> => {
    try {
      const open = (): ClusterReader => lease.openReader({ ...upload, isAssembled })
      return (await readBack(open, upload.offset, signal)).sha256 === upload.sha256
    } catch (error) {
      if (isProblem(error, 'upload_damaged')) return false
      throw error
    }
  }
  if (upload.pack) return unpack(bucket, lease, key)
  // A node may have died after completing the object. A wrong one is overwritten, never deleted: the bucket
  // cannot refuse a delete from a node that has lost its lease.
  let isThere = false
  for await (const keys of bucket.list(key)) isThere ||= keys.includes(key)
  try {
    // The segments are the only proven copy until the object has been read back.
    if (!isThere || !(await isIntact(true))) {
      if (upload.offset === 0) await bucket.put(key, [], upload.sha256 as string, signal)
      else await writeParts(bucket, lease, key)
      if (!(await isIntact(true))) throw new Error(`The object ${key} is not what was written to it.`)
    }
  } catch (error) {
    if (signal.aborted || isProblem(error, 'storage_full') || (await isIntact())) throw error
    return markDamaged(lease)
  }
  await lease.markAssembled()
}

/** One PUT, which the bucket takes only if the bytes have the file's SHA-256. */
async function unpack(bucket: Bucket, lease: ClusterLease, key: string): Promise<void> {
  const { upload, signal } = lease
  const content = Buffer.alloc(upload.offset)
  const reader = lease.openReader()
  await reader
    .read(content, 0, content.length)
    .catch((error: unknown) => {
      if (!isProblem(error, 'upload_damaged')) throw error
    })
    .finally(() => reader.close())
  if (createHash('sha256').update(content).digest('hex') !== upload.sha256) return markDamaged(lease)
  await bucket.put(key, content.length > 0 ? [content] : [], upload.sha256, signal)
  await lease.markAssembled()
}

function markDamaged(lease: ClusterLease): Promise<void> {
  const { failure } = damaged(lease.upload, 'a segment in the bucket is missing or altered')
  return lease.update({ failure })
}

async function writeParts(bucket: Bucket, lease: ClusterLease, key: string): Promise<void> {
  const { upload, signal } = lease
  const [begun] = await bucket.unfinishedMultiparts(key)
  const multipart = begun ?? (await bucket.beginMultipart(key))
  const done = await begun?.parts()
  const etags: string[] = []
  const layout = lease.openReader()
  await forEachLimited(planParts(upload.offset).entries(), PARTS_AT_ONCE, async ([index, { start, end }]) => {
    signal.throwIfAborted()
    const known = done?.get(index + 1)
    if (known?.size === end - start) {
      etags[index] = known.etag
      return
    }
    const extent = await layout.extentAt(start)
    const content = (): Readable =>
      Readable.from(chunksOf(lease.openReader(), { start, end }, CHUNK_SIZE, signal), { objectMode: false })
    const isOneSegment = extent.isWholeObject && extent.start === start && extent.end === end
    const copied = isOneSegment ? await multipart.copyPart(index + 1, extent.key, signal) : undefined
    etags[index] = copied ?? (await multipart.sendPart(index + 1, end - start, content, signal))
  })
  await multipart.complete(etags)
}
