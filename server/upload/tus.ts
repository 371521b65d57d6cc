/** The tus routes. Whatever can be refused is refused here, before a live request is disturbed. */

import { encodeMetadata } from '../../protocol/metadata.js'
import { Problem } from '../../protocol/problems.js'
import { encodeSums } from '../../protocol/sums.js'
import { BLOCK_SIZE, EXTENSION, HEADER, LIMITS, TUS_CONTENT_TYPE, TUS_VERSION } from '../../protocol/wire.js'
import { stateOf, type Upload } from '../../storage/upload.js'
import { expiryOf } from '../describe.js'
import type { Exchange } from '../exchange.js'
import { bodyLengthOf } from '../http/request.js'
import { countIn, fileUrl, headerText, recordPath } from '../http/respond.js'
import { checkRemovable, checkSize, checkUsable, tooLong } from '../refusals.js'
import { CHECKSUM_ALGORITHMS } from './checksum.js'
import { concatenate } from './concatenation.js'
import { createUpload, draftFor, isStoredWhole, newId, tusMetadataOf, uploadKeyOf } from './creation.js'
import { Inspector } from './inspector.js'
import { runTus } from './tus-engine.js'
import { awaitVerdict, confirmed } from './verdict.js'

const EXTENSIONS = [
  'creation,creation-with-upload,creation-defer-length,termination',
  `checksum,checksum-trailer,expiration,concatenation,${EXTENSION}`,
].join()

export function describeTus({ ctx, settings }: Exchange): void {
  ctx.set({
    'tus-version': TUS_VERSION,
    'tus-extension': EXTENSIONS,
    'tus-max-size': String(settings.maxSize),
    'tus-checksum-algorithm': CHECKSUM_ALGORITHMS.join(),
  })
  ctx.status = 204
}

export async function createByTus(exchange: Exchange): Promise<void> {
  const { ctx, store } = exchange
  checkVersion(exchange)
  const concat = headerText(ctx, 'upload-concat')
  if (concat?.startsWith('final;')) return answer(exchange, 201, await concatenate(exchange, concat))
  if (concat !== undefined && concat !== 'partial') {
    throw new Problem(
      'bad_request',
      'Upload-Concat must be "partial", or "final;" and the URLs of the parts.',
    )
  }
  const key = uploadKeyOf(exchange)
  const draft = draftFor(exchange, newId(exchange, key), {
    ...tusMetadataOf(exchange),
    size: lengthOf(exchange),
    concat,
  })
  const bodyLength = hasBody(exchange) ? checkBody(exchange, draft) : 0

  const known = key === undefined ? undefined : await store.get(draft.id)
  const isNew = !known && (await createUpload(exchange, draft, bodyLength))
  const upload = known ?? (await store.get(draft.id))
  if (!upload || upload.size !== (draft.size ?? upload.size)) {
    throw new Problem(
      'bad_request',
      'This Longhaul-Upload-Key belongs to another upload. Use a new random key.',
    )
  }
  if (!isNew || bodyLength === 0 || isStoredWhole(draft, bodyLength)) return answer(exchange, 201, upload)
  // Should the body fail, the client can still find what was kept of it.
  ctx.set('location', fileUrl(exchange, upload.id))
  const { upload: grown } = await runTus(exchange, upload)
  // The sender of a small file expects its SHA-256 here, even if a proxy has dropped the body's length.
  await answer(exchange, 201, grown.offset <= LIMITS.smallFile ? await awaitVerdict(exchange, grown) : grown)
}

export async function reportOffset(exchange: Exchange, seen: Upload): Promise<void> {
  const { ctx } = exchange
  checkVersion(exchange)
  checkUsable(seen)
  const { response, upload } = await runTus(exchange, seen)
  for (const name of ['cache-control', 'upload-length', 'upload-defer-length']) {
    if (response.headers.has(name)) ctx.set(name, response.headers.get(name) as string)
  }
  const metadata = upload.metadataHeader ?? encodeMetadata(upload.metadata)
  if (metadata) ctx.set('upload-metadata', metadata)
  if (upload.concat) ctx.set('upload-concat', upload.concat)
  if (upload.offset % BLOCK_SIZE !== 0 && !upload.parts) ctx.set(HEADER.tailSum, encodeSums([upload.tailSum]))
  await answer(exchange, response.status, upload)
}

export async function append(exchange: Exchange, seen: Upload): Promise<void> {
  const { ctx } = exchange
  checkVersion(exchange)
  if (seen.parts) throw new Problem('forbidden', 'A file that was joined from parts cannot be appended to.')
  checkUsable(seen)
  const offset = countIn(headerText(ctx, 'upload-offset'), 'Upload-Offset')
  if (offset === undefined) throw new Problem('bad_request', 'A PATCH needs the header Upload-Offset.')
  checkContentType(exchange)
  if (offset !== seen.offset) {
    checkUsable(await confirmed(exchange, seen))
    const headers = { 'upload-offset': String(seen.offset) }
    throw new Problem(
      'offset_mismatch',
      `The upload is at offset ${seen.offset}, not ${offset}. Go on from there.`,
      { headers },
    )
  }
  const declared = countIn(headerText(ctx, 'upload-length'), 'Upload-Length')
  if (declared !== undefined && (declared < offset || declared !== (seen.size ?? declared))) {
    throw new Problem('bad_request', 'Upload-Length cannot be changed once set, nor be less than the offset.')
  }
  checkSize(exchange, declared ?? 0)
  checkBody(exchange, { ...seen, size: declared ?? seen.size })
  const { response, upload } = await runTus(exchange, seen)
  await answer(exchange, response.status, upload)
}

/** Works without `Tus-Resumable` too, so that a plain `curl -X DELETE` does what it says. */
export async function terminate(exchange: Exchange, seen: Upload): Promise<void> {
  if (exchange.ctx.get('tus-resumable')) checkVersion(exchange)
  checkRemovable(exchange, seen)
  exchange.ctx.status = (await runTus(exchange, seen)).response.status
}

async function answer(exchange: Exchange, status: number, given: Upload): Promise<void> {
  const { ctx, settings } = exchange
  const upload = await confirmed(exchange, given)
  checkUsable(upload)
  ctx.set('upload-offset', String(upload.offset))
  if (status === 201)
    ctx.set({ location: fileUrl(exchange, upload.id), [HEADER.record]: recordPath(exchange, upload.id) })
  if (upload.sha256) ctx.set(HEADER.sha256, upload.sha256)
  const expiry = expiryOf(upload, settings)
  if (expiry) ctx.set('upload-expires', expiry.toUTCString())
  ctx.body = null
  ctx.status = status
}

function checkVersion({ ctx }: Exchange): void {
  if (ctx.get('tus-resumable') === TUS_VERSION) return
  const headers = { 'tus-version': TUS_VERSION, 'tus-resumable': TUS_VERSION }
  throw new Problem(
    'unsupported_version',
    `A tus request needs the header "Tus-Resumable: ${TUS_VERSION}".`,
    { headers },
  )
}

function lengthOf(exchange: Exchange): number | null {
  const size = countIn(headerText(exchange.ctx, 'upload-length'), 'Upload-Length')
  const deferred = headerText(exchange.ctx, 'upload-defer-length')
  if (size === undefined ? deferred !== '1' : deferred !== undefined) {
    throw new Problem('bad_request', 'A creation needs either Upload-Length or "Upload-Defer-Length: 1".')
  }
  checkSize(exchange, size ?? 0)
  return size ?? null
}

function hasBody(exchange: Exchange): boolean {
  const { ctx } = exchange
  if (Number(ctx.get('content-length')) > 0) checkContentType(exchange)
  return isOffsetStream(exchange)
}

function isOffsetStream({ ctx }: Exchange): boolean {
  return ctx.request.type.trim().toLowerCase() === TUS_CONTENT_TYPE
}

function checkContentType(exchange: Exchange): void {
  if (isOffsetStream(exchange)) return
  throw new Problem(
    'unsupported_media_type',
    `Upload bytes need the header "Content-Type: ${TUS_CONTENT_TYPE}".`,
  )
}

/** Returns the body's length, if it is known. */
function checkBody(exchange: Exchange, upload: Upload): number | undefined {
  const { ctx } = exchange
  const length = bodyLengthOf(ctx.req)
  // A finished upload has room for nothing, and its request is not read to find that out.
  const least = length ?? (upload.offset === upload.size && stateOf(upload) === 'ready' ? 1 : 0)
  if (upload.size !== null && upload.offset + least > upload.size) throw tooLong(upload.size)
  checkSize(exchange, upload.size === null ? upload.offset + least : 0)
  // Constructing one parses the checksum headers.
  new Inspector(upload, ctx.req)
  return length
}
