// Under its own name, this version's types would be taken for the older ones that Koa's types import.
import { create as contentDisposition } from 'content-disposition-2'
import { declaredSha256 } from '../../protocol/metadata.js'
import { Problem } from '../../protocol/problems.js'
import { digestField, HEADER } from '../../protocol/wire.js'
import { isPart, nameOf, stateOf, type Upload } from '../../storage/upload.js'
import { mediaTypeOf } from '../describe.js'
import type { Exchange } from '../exchange.js'
import { patienceOf, recordPath } from '../http/respond.js'
import { checkUsable, notFinished } from '../refusals.js'
import { evaluateConditions, rangeApplies, type Validators } from './conditions.js'
import { spansOf } from './ranges.js'
import { planBody, sendBody } from './send.js'

interface Representation extends Validators {
  type: string
  headers: Record<string, string>
}

/** An upload is never changed in place, so this serves the many range requests for one file. */
const representations = new WeakMap<Upload, Representation>()

export async function download(exchange: Exchange, seen: Upload): Promise<void> {
  const { ctx, method, store, activity } = exchange
  const { headers } = ctx.req
  ctx.set(HEADER.record, recordPath(exchange, seen.id))
  const upload = isWithheld(seen) && seen.offset === seen.size ? await verdictOn(exchange, seen) : seen
  checkUsable(upload)
  const representation = representations.get(upload) ?? represent(upload)
  const range = method === 'GET' && rangeApplies(headers, representation) ? headers.range : undefined
  const isWhole = upload.offset === upload.size
  const mayFollow = range !== undefined && headers[HEADER.follow] !== undefined
  if (isWithheld(upload) || !(isWhole || mayFollow)) throw notFinished(upload)

  const outcome = evaluateConditions(headers, representation)
  if (outcome === 412)
    throw new Problem('precondition_failed', 'The file is not the version that the request names.')
  ctx.set(representation.headers)
  if (outcome === 304) {
    ctx.status = 304
    return
  }
  const spans = range === undefined ? undefined : spansOf(range, upload.offset)
  if (!spans && !isWhole) throw notFinished(upload)
  const pieces = planBody(ctx, { type: representation.type, length: upload.offset, size: upload.size }, spans)
  if (method === 'HEAD') return

  const reader = await store.openReader(upload)
  const tracker = activity.track(upload.id, 'download', spans?.[0]?.start ?? 0)
  try {
    await sendBody(ctx, pieces, reader, tracker)
  } finally {
    tracker.end()
    reader.close()
  }
}

/** Not for downloading, whatever its offset: a part, or a file whose declared SHA-256 is not yet confirmed. */
function isWithheld(upload: Upload): boolean {
  return isPart(upload) || (!upload.sha256 && declaredSha256(upload.metadata) !== undefined)
}

function verdictOn(exchange: Exchange, upload: Upload): Promise<Upload> {
  return exchange.changes.until(upload.id, (now) => stateOf(now) !== 'verifying', patienceOf(exchange))
}

function represent(upload: Upload): Representation {
  // The creation time is in it because a client's upload key can bring back the id of a deleted file.
  const etag = `"${encodeURIComponent(upload.id)}-${upload.createdAt.toString(36)}"`
  const modified = upload.offset === upload.size ? upload.activeAt - (upload.activeAt % 1000) : undefined
  const filename = Buffer.from(nameOf(upload).split('/').findLast(Boolean) ?? upload.id).toString()
  const headers = {
    etag,
    ...(modified !== undefined && { 'last-modified': new Date(modified).toUTCString() }),
    ...(upload.sha256 && { 'repr-digest': digestField(upload.sha256) }),
    'content-disposition': contentDisposition(filename),
    'cache-control': 'private, no-cache, no-transform',
  }
  const representation = { etag, modified, headers, type: mediaTypeOf(upload) }
  representations.set(upload, representation)
  return representation
}
