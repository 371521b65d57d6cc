/** Uploads in a single request, for `curl -T` and HTML forms. One that is interrupted leaves nothing. */

import type { Readable } from 'node:stream'
import busboy from 'busboy'
import { checkMetadata, type Metadata } from '../../protocol/metadata.js'
import { Problem } from '../../protocol/problems.js'
import type { FileRecord } from '../../protocol/record.js'
import { messageOf } from '../../protocol/text.js'
import { LIMITS } from '../../protocol/wire.js'
import type { Lease } from '../../storage/store.js'
import type { Upload } from '../../storage/upload.js'
import { recordOf } from '../describe.js'
import { checkPreconditions } from '../download/conditions.js'
import type { Exchange } from '../exchange.js'
import { bodyLengthOf, channelOf } from '../http/request.js'
import { fileUrl, hookRequestOf, inviteBody, sendJson } from '../http/respond.js'
import { findByName } from '../names.js'
import { checkSize, checkUsable } from '../refusals.js'
import type { BodyCheck } from './checksum.js'
import { approve, draftFor, newId } from './creation.js'
import { DigestCheck, digestsIn } from './digests.js'
import { Inspector } from './inspector.js'
import { quotasFor } from './quotas.js'
import { receive } from './receive.js'
import { awaitVerdict, isUnconfirmed } from './verdict.js'

const FORM_LIMITS = { files: 100, fields: 100, fieldSize: LIMITS.nameBytes }

export async function putFile(exchange: Exchange): Promise<void> {
  const { ctx, caller, parameter: filename } = exchange
  if (ctx.get('content-range'))
    throw new Problem('bad_request', 'A PUT cannot be resumed. Use tus, or send the whole file.')
  const { headers } = ctx.req
  if (!caller.link && (headers['if-match'] || headers['if-none-match'] || headers['if-unmodified-since']))
    checkPreconditions(headers, await findByName(exchange.store, caller, filename))
  const size = bodyLengthOf(ctx.req)
  const digests = digestsIn(headers, ['repr-digest', 'content-digest', 'digest', 'content-md5'])
  // The file's SHA-256 is computed anyway, so only the others need a pass of their own.
  const own = digests.find(({ algorithm }) => algorithm === 'sha256')?.value
  const check = new DigestCheck(digests.filter(({ value }) => !own?.equals(value)))
  const sha256 = own?.toString('hex')
  // curl labels any data as a form unless told otherwise.
  const filetype = ctx.is('urlencoded') ? '' : ctx.get('content-type')
  const metadata = { filename, ...(filetype && { filetype }), ...(sha256 && { sha256 }) }
  const [file] = await allOrNothing(exchange, (leases) =>
    store(exchange, leases, ctx.req, metadata, size, check),
  )
  sendJson(ctx, file, 201)
}

export async function postForm(exchange: Exchange): Promise<void> {
  const files = await allOrNothing(exchange, (leases) => readForm(exchange, leases))
  sendJson(exchange.ctx, { files }, 201)
}

/** Files count as whole only when their lengths are set, and that waits for the end of the request. */
async function allOrNothing(
  exchange: Exchange,
  fill: (leases: Lease[]) => Promise<void>,
): Promise<(FileRecord & { url: string })[]> {
  const { ctx, lifecycle, settings } = exchange
  const request = hookRequestOf(exchange)
  const leases: Lease[] = []
  try {
    await fill(leases)
    for (const lease of leases) await lease.update({ size: lease.upload.offset })
  } catch (error) {
    // What cannot be removed now is left to the sweep.
    await Promise.allSettled(
      leases.map((lease) => lifecycle.terminate(lease, request).finally(() => lease.release())),
    )
    throw error
  }
  await Promise.all(leases.map((lease) => lifecycle.release(lease, request)))
  const uploads = await Promise.all(leases.map(({ upload }) => settled(exchange, upload)))
  if (uploads.some(({ failure }) => failure)) {
    const remove = async ({ id }: Upload): Promise<void> => {
      const lease = await exchange.store.acquire(id)
      await lifecycle.terminate(lease, request).finally(() => lease.release())
    }
    await Promise.allSettled(uploads.map(remove))
  }
  for (const upload of uploads) checkUsable(upload)
  const files = uploads.map((upload) => ({
    ...recordOf(upload, settings),
    url: fileUrl(exchange, upload.id),
  }))
  if (files[0]) ctx.set('location', files[0].url)
  return files
}

/** There is no later request in which to tell of a wrong digest, so this one waits as long as that takes. */
async function settled(exchange: Exchange, whole: Upload): Promise<Upload> {
  let upload = await awaitVerdict(exchange, whole)
  while (isUnconfirmed(upload)) {
    exchange.closing.throwIfAborted()
    exchange.lifecycle.checkNotStuck(upload)
    channelOf(exchange.ctx.req).setTimeout(exchange.settings.idleTimeout)
    upload = await awaitVerdict(exchange, upload)
  }
  return upload
}

async function store(
  exchange: Exchange,
  leases: Lease[],
  body: Readable,
  metadata: Metadata,
  size?: number,
  check?: BodyCheck,
): Promise<void> {
  checkSize(exchange, size ?? 0)
  const fields = { metadata: checkMetadata(metadata), size: size ?? null, oneShot: true } as const
  const approved = await approve(exchange, draftFor(exchange, newId(exchange), fields))
  const upload = { ...approved, size: null, reserved: size }
  await exchange.lifecycle.create(upload, await quotasFor(exchange, upload))
  const lease = await exchange.store.acquire(upload.id)
  leases.push(lease)
  await receive(exchange, lease, body, new Inspector(upload, undefined, check))
}

/** Text fields become the metadata of the files that follow them. */
async function readForm(exchange: Exchange, leases: Lease[]): Promise<void> {
  const { ctx } = exchange
  const malformed = (error: unknown): Problem =>
    new Problem('bad_request', `The form cannot be read: ${messageOf(error)}.`)
  let form: busboy.Busboy
  try {
    form = busboy({
      headers: ctx.req.headers,
      defParamCharset: 'utf8',
      preservePath: true,
      limits: FORM_LIMITS,
    })
  } catch (error) {
    throw malformed(error)
  }
  const fields = new Map<string, string>()
  let storing: Promise<void> = Promise.resolve()
  const parsed = new Promise<void>((resolve, reject) => {
    const tooMuch = (): void =>
      reject(new Problem('too_large', 'A form can have 100 files, and 100 fields of 4 KiB.'))
    form.on('field', (name, value, { valueTruncated }) =>
      valueTruncated ? tooMuch() : fields.set(name, value),
    )
    form.on('file', (_field, body, { filename, mimeType }) => {
      // The form reports the same error.
      body.on('error', () => {})
      // A browser sends a nameless, empty file for an input that was left blank.
      if (!filename) return void body.resume()
      const type = mimeType === 'text/plain' ? {} : { filetype: mimeType }
      const metadata = { ...Object.fromEntries(fields), filename, ...type } as Metadata
      storing = storing.then(() => store(exchange, leases, body, metadata))
      storing.catch(reject)
    })
    form.on('filesLimit', tooMuch).on('fieldsLimit', tooMuch).on('close', resolve)
    form.on('error', (error) => reject(malformed(error)))
    const cut = (): unknown => ctx.req.readableEnded || form.destroy(new Error('the request ended early'))
    ctx.req.once('close', cut)
    if (ctx.req.destroyed) form.destroy(new Error('the request ended early'))
  })
  inviteBody(ctx)
  ctx.req.pipe(form)
  try {
    await parsed
    await storing
  } finally {
    ctx.req.unpipe(form)
    form.destroy()
    await storing.catch(() => {})
  }
  if (leases.length === 0) throw new Problem('bad_request', 'The form holds no file.')
}
