/** A file's block checksums, and checking the stored bytes against them. */

import { createHash } from 'node:crypto'
import { Problem } from '../../protocol/problems.js'
import type { VerificationLine } from '../../protocol/record.js'
import { BLOCK_SIZE, blockCount, blockOf, KiB, LIMITS, SUM_SIZE } from '../../protocol/wire.js'
import type { Reader, WholeFile } from '../../storage/store.js'
import { isReadOnly, isUnhashed, type Upload } from '../../storage/upload.js'
import { maySee } from '../access/caller.js'
import { BlockReader, sumsOf } from '../damage/blocks.js'
import { wrongBlock } from '../damage/damage.js'
import { batchReads } from '../download/batch.js'
import { spansOf } from '../download/ranges.js'
import { planBody, sendBody } from '../download/send.js'
import type { Exchange } from '../http/exchange.js'
import { readIds, readJson } from '../http/parameters.js'
import { channelOf } from '../http/request.js'
import { sendJson, setContentDigest, startStream } from '../http/respond.js'
import type { Services } from '../services.js'
import { checkUsable, notFinished } from '../uploads/refusals.js'

/** A list up to this long is sent with a digest of its own. It describes 16 GiB. */
const DIGESTED = 64 * KiB

/** The unfinished last block counts only once it can no longer change. */
function listedBlocks(upload: Upload): number {
  return upload.offset === upload.size ? blockCount(upload.offset) : blockOf(upload.offset)
}

export async function showBlocks(exchange: Exchange, { store }: Services, upload: Upload): Promise<void> {
  const { ctx, method } = exchange
  checkUsable(upload)
  if (upload.unsummed) throw notFinished(upload)
  const length = listedBlocks(upload) * SUM_SIZE
  const spans = method === 'GET' ? spansOf(ctx.get('range'), length) : undefined
  if (isUnhashed(upload)) {
    store.onDemand?.start(upload)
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
  if (typeof only !== 'object' || only.end - only.start > DIGESTED) return sendBody(exchange, pieces, reader)
  const body = Buffer.alloc(only.end - only.start)
  await reader.read(body, only.start, only.end)
  setContentDigest(ctx, body)
  ctx.body = body
}

/**
 * Reads the stored file again, and records what it finds: damage, or that a damaged file is whole again. It reports
 * progress as it goes, which also keeps the connection alive.
 */
export async function verifyFile(
  { ctx }: Exchange,
  { store, damage, closing }: Services,
  seen: Upload,
): Promise<void> {
  const upload = (await store.reread(seen.id)) ?? seen
  if (!upload.sha256 || upload.isRecordLost) checkUsable(upload)
  if (!upload.sha256) throw notFinished(upload)
  const report = (line: VerificationLine): unknown => {
    if (!ctx.res.headersSent) startStream(ctx, 'application/x-ndjson')
    return ctx.res.write(`${JSON.stringify(line)}\n`)
  }
  const hash = createHash('sha256')
  const damagedBlocks: number[] = []
  const reader = new BlockReader(store, upload)
  try {
    for (let block = 0, reportedAt = Date.now(); block < reader.count; block++) {
      closing.throwIfAborted()
      if (channelOf(ctx.req).destroyed) return
      const { bytes, isSound } = await reader.read(block)
      if (!isSound && damagedBlocks.push(block) === 1) await damage.record(upload, wrongBlock(block))
      if (bytes) hash.update(bytes)
      if (Date.now() - reportedAt < 200 || ctx.res.writableNeedDrain) continue
      report({ checked: Math.min(upload.offset, (block + 1) * BLOCK_SIZE) })
      reportedAt = Date.now()
    }
  } finally {
    reader.close()
  }
  const sha256 = hash.digest('hex')
  // An empty file has no block that could show it whole again.
  if (reader.count === 0) checkUsable(upload)
  if (damagedBlocks.length === 0 && sha256 !== upload.sha256)
    await damage.record(upload, { reason: 'it no longer has its SHA-256', block: 0 })
  else if (damagedBlocks.length === 0 && upload.failure) await damage.clear(upload)
  report({ checked: upload.offset, sha256, damagedBlocks })
  ctx.res.end()
}

/** For a downloader that has been sent a wrong block. The server believes only its own reading of it. */
export async function checkBlock({ ctx }: Exchange, { damage }: Services, upload: Upload): Promise<void> {
  const { block } = await readJson(ctx)
  if (typeof block !== 'number' || !Number.isSafeInteger(block) || block < 0)
    throw new Problem('bad_request', 'block must be a whole number, zero or more.')
  checkUsable(upload)
  const finding = await damage.examine(upload, block)
  if (finding) throw await damage.record(upload, finding)
  ctx.status = 204
}

/** Reads small files again, and names those that are intact. Any other is to be verified by itself. */
export async function verifyBatch({ ctx, caller, party }: Exchange, { store }: Services): Promise<void> {
  const ids = await readIds(ctx)
  const isIntact = ({ upload, content }: WholeFile): boolean =>
    maySee(caller, upload) && createHash('sha256').update(content).digest('hex') === upload.sha256
  const intact = await batchReads.run(
    async () => (await store.readMany(ids)).flatMap((file) => (file && isIntact(file) ? file.upload : [])),
    party.name,
  )
  // A read-only file may have had no SHA-256 when it was listed.
  const sha256s = intact.filter(isReadOnly).map(({ id, sha256 }) => [id, sha256])
  sendJson(ctx, {
    intact: intact.map(({ id }) => id),
    sha256s: sha256s.length > 0 ? Object.fromEntries(sha256s) : undefined,
  })
}
