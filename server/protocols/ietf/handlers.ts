/** The IETF draft "Resumable Uploads for HTTP", which Apple's systems speak by themselves. */
import { isProblem, Problem } from '../../../protocol/problems.js'
import { digestField } from '../../../protocol/wire.js'
import { hasDeclaredDigest, type Upload } from '../../../storage/upload.js'
import { checkDeleteConditions, checkPreconditions, hasPreconditions } from '../../http/conditions.js'
import { DigestCheck, digestsIn } from '../../http/digests.js'
import type { Exchange } from '../../http/exchange.js'
import { contentTypeOf } from '../../http/parameters.js'
import { sendJson } from '../../http/respond.js'
import type { Settings } from '../../options.js'
import type { Services } from '../../services.js'
import type { Body } from '../../uploads/inputs.js'
import { findByName } from '../../uploads/names.js'
import { expiryOf, recordFor } from '../../uploads/record.js'
import { checkUsable, TooLong, wrongLength } from '../../uploads/refusals.js'
import { describedFile } from './draft.js'
import { interimPolicy, sendInterim } from './interim.js'
import {
  completenessHeader,
  completenessValue,
  type Fields,
  fieldsOf,
  isSupported,
  limitsOf,
  PARTIAL_UPLOAD,
  VERSION_HEADER,
} from './versions.js'

const PROGRESS_INTERVAL = 1000

/** Apple's client adds the draft's headers to any upload, so a tus request with them is still one. */
export function isDraft({ ctx, method }: Exchange): boolean {
  if (!ctx.get(VERSION_HEADER) || ctx.get('tus-resumable')) return false
  // Without Upload-Complete, or in a version that we do not speak, a PUT of a whole file is a plain PUT.
  const isPart = ctx.get('upload-complete') === '?0' || ctx.get('upload-incomplete') === '?1'
  const saysCompleteness = Boolean(ctx.get('upload-complete') || ctx.get('upload-incomplete'))
  return method !== 'PUT' || isPart || (saysCompleteness && isSupported(ctx))
}

export function describe({ ctx }: Exchange, maxSize: number): void {
  ctx.set({ 'accept-patch': PARTIAL_UPLOAD, ...limitsOf(8, maxSize) })
}

/** The draft has one answer for an upload that cannot go on, whatever the reason. */
function checkActive({ failure }: Upload): void {
  if (failure) throw new Problem('not_found', failure.detail)
}

export async function create(exchange: Exchange, services: Services): Promise<void> {
  const { ctx, caller, parameter } = exchange
  const { uploads, store, settings } = services
  const fields = fieldsOf(ctx)
  const { version } = fields
  if (fields.isComplete === undefined)
    throw new Problem('bad_request', `A creation needs the header ${completenessHeader(version)}.`)
  if (fields.offset !== undefined && version < 8)
    throw new Problem('bad_request', 'A creation has no Upload-Offset.')
  for (const name of ['Content-Range', 'Upload-Concat'])
    if (ctx.get(name))
      throw new Problem(
        'bad_request',
        `The draft has no ${name}: its uploads are whole files, sent in order.`,
      )
  if (parameter && !caller.link && hasPreconditions(ctx.req.headers))
    checkPreconditions(ctx.req.headers, await findByName(store, caller, parameter))
  const body = bodyOf(exchange, settings, version)
  const draft = { ...describedFile(exchange), size: lengthOf(fields, 0, body) ?? null, isOpen: true } as const
  const upload = await uploads.create(exchange.sender(), draft)
  const location = {
    location: exchange.fileUrl(upload.id),
    ...limitsOf(version, await services.admission.largestFor(caller, upload), expiryOf(upload, settings)),
  }
  exchange.fileId = upload.id
  ctx.set(location)
  const isAnnounced = interimPolicy(ctx, settings).location
  if (isAnnounced) sendInterim(ctx, { [VERSION_HEADER]: String(version), ...location })
  try {
    await receive(exchange, services, upload, { ...fields, offset: 0 }, body)
  } catch (error) {
    // Its client has not learned where it is and will start over, so it must not hold room meanwhile.
    const now = isAnnounced ? undefined : await store.get(upload.id).catch(() => undefined)
    if (now && now.offset !== now.size) {
      await uploads.remove(exchange.sender(), now).catch(() => {})
      for (const name of ['location', 'upload-offset']) ctx.remove(name)
    }
    throw error
  }
}

export async function reportOffset(exchange: Exchange, services: Services, seen: Upload): Promise<void> {
  const { ctx, caller } = exchange
  const { version } = checkBare(fieldsOf(ctx))
  const upload = await services.uploads.offsetOf(exchange.sender(), seen).catch(async (error: unknown) => {
    checkActive((await services.store.get(seen.id)) ?? seen)
    throw error
  })
  setState(exchange, version, upload)
  const limits = limitsOf(
    version,
    await services.admission.largestFor(caller, upload),
    expiryOf(upload, services.settings),
  )
  ctx.set({ 'cache-control': 'no-store', ...limits })
  if (upload.size !== null) ctx.set('upload-length', String(upload.size))
  ctx.status = 204
}

export async function append(exchange: Exchange, services: Services, seen: Upload): Promise<void> {
  const { ctx } = exchange
  const fields = fieldsOf(ctx)
  const { version, offset } = fields
  checkActive(seen)
  setState(exchange, version, await services.verdicts.confirmed(seen))
  if (version >= 6 && contentTypeOf(ctx) !== PARTIAL_UPLOAD)
    throw new Problem(
      'unsupported_media_type',
      `An append needs the header "Content-Type: ${PARTIAL_UPLOAD}".`,
    )
  if (offset === undefined) throw new Problem('bad_request', 'An append needs the header Upload-Offset.')
  if (version >= 8 && fields.isComplete === undefined)
    throw new Problem('bad_request', 'An append needs the header Upload-Complete.')
  if (isComplete(seen)) throw new Problem('bad_request', 'The upload is complete, and cannot be appended to.')
  const body = bodyOf(exchange, services.settings, version)
  await receive(exchange, services, seen, { ...fields, offset, isComplete: fields.isComplete ?? true }, body)
}

export async function cancel(exchange: Exchange, { uploads }: Services, seen: Upload): Promise<void> {
  const { ctx } = exchange
  checkBare({ ...fieldsOf(ctx), length: undefined })
  await uploads.remove(exchange.sender(), seen, (upload) => checkDeleteConditions(ctx.req.headers, upload))
  checkActive(seen)
  ctx.status = 204
}

async function receive(
  exchange: Exchange,
  { uploads, verdicts, store, settings }: Pick<Services, 'uploads' | 'verdicts' | 'store' | 'settings'>,
  seen: Upload,
  fields: Fields & { offset: number },
  body: Body,
): Promise<void> {
  const { ctx, method } = exchange
  const { version, offset, isComplete: isLast } = fields
  let upload: Upload
  try {
    // A wrong offset is to be 409, whatever length follows from it.
    const size = offset === seen.offset ? lengthOf(fields, offset, body) : undefined
    upload = await uploads.append(exchange.sender(), seen, { offset, size, body, isLast })
  } catch (error) {
    // Only the latest draft gives an upload up once more than its length has come.
    if (error instanceof TooLong && version >= 8 && body.length === undefined && seen.offset !== seen.size)
      await uploads.remove(exchange.sender(), seen)
    const now = await store.get(seen.id).catch(() => undefined)
    if (now && !isProblem(error, 'verifying')) setState(exchange, version, now)
    else ctx.remove('upload-offset')
    throw error instanceof TooLong ? new Problem('bad_request', error.message) : error
  }
  setState(exchange, version, upload)
  if (!isLast) {
    ctx.body = null
    ctx.status = method === 'PATCH' && version >= 8 ? 204 : 201
    return
  }
  upload = await verdicts.await(upload)
  checkUsable(upload)
  if (upload.sha256 && ctx.get('want-repr-digest')) ctx.set('repr-digest', digestField(upload.sha256))
  ctx.set('location', exchange.fileUrl(upload.id))
  sendJson(ctx, { ...recordFor(exchange.caller, upload, settings), url: exchange.fileUrl(upload.id) }, 201)
}

function bodyOf(exchange: Exchange, settings: Settings, version: number): Body {
  const { ctx } = exchange
  const check = new DigestCheck(digestsIn(ctx.req.headers, ['content-digest', 'content-md5']))
  const isTold = version >= 5 && interimPolicy(ctx, settings).progress
  let toldAt = performance.now()
  const onCommit = (upload: Upload): void => {
    const { offset, size } = upload
    const mayBeLast = size === null ? hasDeclaredDigest(upload) : offset === size
    // The last offset is left to the final answer, which waits for a declared digest.
    if (!isTold || mayBeLast || performance.now() - toldAt < PROGRESS_INTERVAL) return
    toldAt = performance.now()
    sendInterim(ctx, { [VERSION_HEADER]: String(version), 'upload-offset': String(offset) })
  }
  return { ...exchange.body(), check, onCommit }
}

/** A request can say the length in two ways, which must agree. */
function lengthOf({ length, isComplete }: Fields, offset: number, body: Body): number | undefined {
  const end = body.length === undefined ? undefined : offset + body.length
  if (length === undefined || end === undefined) return length ?? (isComplete ? end : undefined)
  if (isComplete ? end !== length : end > length) throw wrongLength()
  return length
}

function checkBare(fields: Fields): Fields {
  const { version, offset, length, isComplete } = fields
  if (
    version >= 8 ||
    [offset, isComplete, version >= 6 ? length : undefined].every((value) => value === undefined)
  )
    return fields
  throw new Problem(
    'bad_request',
    `This request must not have Upload-Offset, Upload-Length or ${completenessHeader(version)}.`,
  )
}

function isComplete(upload: Upload): boolean {
  return upload.offset === upload.size && !upload.isOpen
}

function setState({ ctx }: Exchange, version: number, upload: Upload): void {
  ctx.set({
    [VERSION_HEADER]: String(version),
    'upload-offset': String(upload.offset),
    [completenessHeader(version)]: completenessValue(version, isComplete(upload)),
  })
}
