/** A file's block checksums, and checking the stored bytes against them. */

import { createHash } from 'node:crypto'
import { crc32 } from 'node:zlib'
import { codeOf } from '../../platform/system-error.js'
import { isProblem } from '../../protocol/problems.js'
import type { VerificationLine } from '../../protocol/record.js'
import { packSums, unpackSums } from '../../protocol/sums.js'
import { BLOCK_SIZE, blockCount, blockOf, KiB, LIMITS, SUM_SIZE } from '../../protocol/wire.js'
import type { Reader, Store, WholeFile } from '../../storage/store.js'
import type { Upload } from '../../storage/upload.js'
import { maySee } from '../access/caller.js'
import { batchReads } from '../download/batch.js'
import { spansOf } from '../download/ranges.js'
import { planBody, sendBody } from '../download/send.js'
import type { Exchange } from '../http/exchange.js'
import { readIds } from '../http/parameters.js'
import { channelOf } from '../http/request.js'
import { sendJson, setContentDigest, startStream } from '../http/respond.js'
import type { Services } from '../services.js'
import { checkUsable, notFinished } from '../uploads/refusals.js'

/** A list up to this long is sent with a digest of its own. It describes 16 GiB. */
const DIGESTED = 64 * KiB
const SUMS_AT_ONCE = 1024

/** The unfinished last block counts only once it can no longer change. */
function listedBlocks(upload: Upload): number {
  return upload.offset === upload.size ? blockCount(upload.offset) : blockOf(upload.offset)
}

async function sumsOf(store: Store, upload: Upload, first: number, end: number): Promise<Buffer> {
  if (upload.published && !upload.sha256) return store.readSums(upload, first, end)
  const whole = blockOf(upload.offset)
  const stored = await store.readSums(upload, first, Math.min(end, whole))
  return end > whole ? Buffer.concat([stored, packSums([upload.tailSum])]) : stored
}

export async function showBlocks(
  { ctx, method }: Exchange,
  { store }: Services,
  upload: Upload,
): Promise<void> {
  checkUsable(upload)
  if (upload.unsummed) throw notFinished(upload)
  const length = listedBlocks(upload) * SUM_SIZE
  const spans = method === 'GET' ? spansOf(ctx.get('range'), length) : undefined
  if (upload.published && !upload.sha256) {
    store.published?.startHashing(upload)
    const [only] = spans ?? [{ start: 0, end: length }]
    if (!only || (spans?.length ?? 1) > 1 || only.end - only.start > LIMITS.sumsOnDemand * SUM_SIZE)
      throw notFinished(upload)
  }
  const pieces = planBody(ctx, { type: 'application/octet-stream', length, size: length }, spans)
  ctx.set('cache-control', 'no-store')
  if (method === 'HEAD') return
  const reader: Reader = {
    read: async (buffer, position) => {
      const first = Math.floor(position / SUM_SIZE)
      const sums = await sumsOf(store, upload, first, Math.ceil((position + buffer.length) / SUM_SIZE))
      sums.copy(buffer, 0, position - first * SUM_SIZE)
    },
    close: () => {},
  }
  const [only] = pieces
  if (typeof only !== 'object' || only.end - only.start > DIGESTED) return sendBody(ctx, pieces, reader)
  const body = Buffer.alloc(only.end - only.start)
  await reader.read(body, only.start, only.end)
  setContentDigest(ctx, body)
  ctx.body = body
}

/** Reads the stored file again. It reports progress as it goes, which also keeps the connection alive. */
export async function verifyFile(
  { ctx }: Exchange,
  { store, closing }: Services,
  upload: Upload,
): Promise<void> {
  checkUsable(upload)
  if (!upload.sha256) throw notFinished(upload)
  const report = (line: VerificationLine): unknown => ctx.res.write(`${JSON.stringify(line)}\n`)
  const hash = createHash('sha256')
  const buffer = Buffer.allocUnsafeSlow(Math.min(BLOCK_SIZE, upload.offset))
  const damagedBlocks: number[] = []
  const blocks = listedBlocks(upload)
  const fetchSums = async (first: number): Promise<number[]> =>
    unpackSums(await sumsOf(store, upload, first, Math.min(blocks, first + SUMS_AT_ONCE)))
  let sums = await fetchSums(0)
  const reader = await store.openReader(upload)
  try {
    startStream(ctx, 'application/x-ndjson')
    for (let block = 0, reportedAt = Date.now(); block < blocks; block++) {
      closing.throwIfAborted()
      if (channelOf(ctx.req).destroyed) return
      if (block > 0 && block % SUMS_AT_ONCE === 0) sums = await fetchSums(block)
      const position = block * BLOCK_SIZE
      const bytes = buffer.subarray(0, upload.offset - position)
      const isReadable = await reader.read(bytes, position, upload.offset).then(() => true, falseIfDamaged)
      if (!isReadable || crc32(bytes) !== sums[block % SUMS_AT_ONCE]) damagedBlocks.push(block)
      if (isReadable) hash.update(bytes)
      if (Date.now() - reportedAt < 200 || ctx.res.writableNeedDrain) continue
      report({ checked: position + bytes.length })
      reportedAt = Date.now()
    }
    report({ checked: upload.offset, sha256: hash.digest('hex'), damagedBlocks })
    ctx.res.end()
  } finally {
    reader.close()
  }
}

/** Reads small files again, and names those that are intact. Any other is to be verified by itself. */
export async function verifyBatch({ ctx, caller }: Exchange, { store }: Services): Promise<void> {
  const ids = await readIds(ctx)
  const isIntact = ({ upload, content }: WholeFile): boolean =>
    maySee(caller, upload) && createHash('sha256').update(content).digest('hex') === upload.sha256
  const intact = await batchReads.run(async () =>
    (await store.readMany(ids)).flatMap((file) => (file && isIntact(file) ? file.upload : [])),
  )
  // A published file may have had none when it was listed.
  const published = intact.flatMap(({ id, sha256, published }) => (published ? [[id, sha256]] : []))
  sendJson(ctx, {
    intact: intact.map(({ id }) => id),
    sha256s: published.length > 0 ? Object.fromEntries(published) : undefined,
  })
}

function falseIfDamaged(error: unknown): false {
  if (isProblem(error, 'upload_damaged') || codeOf(error) === 'EIO') return false
  throw error
}
