/** The tus routes: @tus/server reads each request, and the upload core carries it out. */
import { encodeMetadata } from '../../../protocol/metadata.js'
import { PIECES } from '../../../protocol/pieces.js'
import { Problem } from '../../../protocol/problems.js'
import { encodeSums } from '../../../protocol/sums.js'
import { BLOCK_SIZE, HEADER, TUS_CONTENT_TYPE } from '../../../protocol/wire.js'
import type { Upload } from '../../../storage/upload.js'
import { checkDeleteConditions } from '../../http/conditions.js'
import type { Exchange } from '../../http/exchange.js'
import { headerText } from '../../http/parameters.js'
import { startTiming } from '../../http/respond.js'
import type { Settings } from '../../options.js'
import type { Services } from '../../services.js'
import { expiryOf } from '../../uploads/record.js'
import { checkAppendable, offsetMismatch } from '../../uploads/refusals.js'
import type { Uploads } from '../../uploads/uploads.js'
import { CHECKSUM_ALGORITHMS } from './checksum.js'
import { runTus } from './engine.js'
import {
  checkContentType,
  checkVersion,
  hasUploadBytes,
  isPacked,
  metadataOf,
  partIdsIn,
  twinOf,
  uploadKeyOf,
  withChecksums,
  withUploadBody,
} from './headers.js'

export function isTus({ ctx }: Exchange): boolean {
  return ctx.req.headers['tus-resumable'] !== undefined
}

export async function describe({ ctx }: Exchange, maxSize: number): Promise<void> {
  const { status, headers } = await runTus('OPTIONS', {}, { maxSize })
  ctx.set({ ...headers, 'tus-checksum-algorithm': CHECKSUM_ALGORITHMS.join() })
  ctx.status = status
}

export async function create(exchange: Exchange, { uploads, settings }: Services): Promise<void> {
  const { ctx } = exchange
  checkVersion(ctx)
  const concat = headerText(ctx, 'upload-concat')
  const lengths = {
    'upload-length': headerText(ctx, 'upload-length'),
    'upload-defer-length': headerText(ctx, 'upload-defer-length'),
  }
  if (concat?.startsWith('final;')) {
    if (Object.values(lengths).some((value) => value !== undefined))
      throw new Problem(
        'bad_request',
        'A final upload takes its length from its parts. Leave out Upload-Length.',
      )
    return answer(exchange, settings, 201, await concatenate(exchange, uploads, concat))
  }
  if (concat !== undefined && concat !== 'partial')
    throw new Problem(
      'bad_request',
      'Upload-Concat must be "partial", or "final;" and the URLs of the parts.',
    )
  const draft = { key: uploadKeyOf(ctx), twin: twinOf(ctx), ...metadataOf(ctx), concat }
  if (Number(ctx.get('content-length')) > 0) checkContentType(ctx)
  const body = hasUploadBytes(ctx) ? withChecksums(ctx, exchange.body(), 0) : undefined
  let upload!: Upload
  const { status } = await runTus('POST', lengths, {
    async create(size) {
      // Should the body fail, the client can still find what was kept of it.
      const onCreated = ({ id }: Upload): void => ctx.set('location', exchange.fileUrl(id))
      upload = await uploads.create(exchange.sender(), { ...draft, size }, body, onCreated)
    },
  })
  answer(exchange, settings, status, upload)
}

export async function reportOffset(
  exchange: Exchange,
  { uploads, settings }: Services,
  seen: Upload,
): Promise<void> {
  const { ctx } = exchange
  checkVersion(ctx)
  const upload = await uploads.offsetOf(exchange.sender(), seen)
  const { status, headers } = await runTus('HEAD', {}, { find: async () => upload })
  ctx.set(headers)
  const metadata = upload.metadataHeader ?? encodeMetadata(upload.metadata)
  if (metadata) ctx.set('upload-metadata', metadata)
  if (upload.concat) ctx.set('upload-concat', upload.concat)
  if (upload.offset % BLOCK_SIZE !== 0 && !upload.parts) ctx.set(HEADER.tailSum, encodeSums([upload.tailSum]))
  answer(exchange, settings, status, upload)
}

export async function append(
  exchange: Exchange,
  { uploads, verdicts, settings, store }: Services,
  seen: Upload,
): Promise<void> {
  const { ctx } = exchange
  checkVersion(ctx)
  checkAppendable(seen)
  const tellTiming = startTiming(ctx)
  if (!isPacked(ctx)) checkContentType(ctx)
  const given = {
    'content-type': TUS_CONTENT_TYPE,
    'upload-offset': headerText(ctx, 'upload-offset'),
    'upload-length': headerText(ctx, 'upload-length'),
  }
  let upload = seen
  const { status } = await runTus('PATCH', given, {
    // Lengths are left to the core: @tus/server refuses the repeat of a declaration whose answer was lost.
    find: async () => ({ offset: seen.offset, size: null }),
    mismatch: async () => offsetMismatch(await verdicts.confirmed(seen), ctx.get('upload-offset')),
    async write(offset, size) {
      upload = await withUploadBody(exchange, store, { start: offset }, (body) =>
        uploads.append(exchange.sender(), seen, { offset, size, body }),
      )
      tellTiming()
      return upload.offset
    },
  })
  answer(exchange, settings, status, upload)
}

/** Works without `Tus-Resumable` too, so that a plain `curl -X DELETE` does what it says. */
export async function terminate(exchange: Exchange, { uploads }: Services, seen: Upload): Promise<void> {
  const { ctx } = exchange
  if (ctx.get('tus-resumable')) checkVersion(ctx)
  const remove = (): Promise<void> =>
    uploads.remove(exchange.sender(), seen, (upload) => checkDeleteConditions(ctx.req.headers, upload))
  ctx.status = (await runTus('DELETE', {}, { remove })).status
}

function concatenate(exchange: Exchange, uploads: Uploads, concat: string): Promise<Upload> {
  const ids = partIdsIn(concat)
  const key = `${ids.join(' ')};${exchange.ctx.get('upload-metadata')}`
  return uploads.join(exchange.sender(), ids, { key, ...metadataOf(exchange.ctx), concat })
}

function answer(exchange: Exchange, settings: Settings, status: number, upload: Upload): void {
  const { ctx } = exchange
  exchange.fileId = upload.id
  ctx.set('upload-offset', String(upload.offset))
  if (status === 201)
    ctx.set({ location: exchange.fileUrl(upload.id), [HEADER.record]: exchange.recordPath(upload.id) })
  if (upload.offset !== upload.size) ctx.set(HEADER.window, String(PIECES.window))
  if (upload.sha256) ctx.set(HEADER.sha256, upload.sha256)
  const expiry = expiryOf(upload, settings)
  if (expiry) ctx.set('upload-expires', expiry.toUTCString())
  ctx.body = null
  ctx.status = status
}
