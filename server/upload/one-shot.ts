/** Uploads in a single request, for `curl -T` and HTML forms. One that is interrupted leaves nothing. */
import type { Readable } from 'node:stream'
import busboy from 'busboy'
import { checkMetadata, type Metadata } from '../../protocol/metadata.js'
import { Problem } from '../../protocol/problems.js'
import type { FileRecord } from '../../protocol/record.js'
import { messageOf } from '../../protocol/text.js'
import { LIMITS, sha256OfDigestField } from '../../protocol/wire.js'
import type { Lease } from '../../storage/store.js'
import { stateOf } from '../../storage/upload.js'
import { recordOf } from '../describe.js'
import type { Exchange } from '../exchange.js'
import { fileUrl, hookRequestOf, inviteBody, patienceOf, sendJson } from '../http/respond.js'
import { checkSize, checkUsable } from '../refusals.js'
import { approve, draftFor, newId } from './creation.js'
import { Inspector } from './inspector.js'
import { quotasFor } from './quotas.js'
import { receive } from './receive.js'

const FORM_LIMITS = { files: 100, fields: 100, fieldSize: LIMITS.nameBytes }

export async function putFile(exchange: Exchange): Promise<void> {
  const { ctx, parameter: filename } = exchange
  if (ctx.get('content-range'))
    throw new Problem('bad_request', 'A PUT cannot be resumed. Use tus, or send the whole file.')
  const size = ctx.get('transfer-encoding') ? undefined : Number(ctx.get('content-length'))
  const sha256 = sha256OfDigestField(ctx.get('repr-digest') || ctx.get('content-digest'))
  // curl labels any data as a form unless told otherwise.
  const filetype = ctx.is('urlencoded') ? '' : ctx.get('content-type')
  const metadata = { filename, ...(filetype && { filetype }), ...(sha256 && { sha256 }) }
  const [file] = await allOrNothing(exchange, (leases) => store(exchange, leases, ctx.req, metadata, size))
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
  const { ctx, lifecycle, changes, settings } = exchange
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
  const uploads = await Promise.all(
    leases.map(({ upload }) =>
      changes.until(upload.id, (now) => stateOf(now) !== 'verifying', patienceOf(exchange)),
    ),
  )
  for (const upload of uploads) checkUsable(upload)
  const files = uploads.map((upload) => ({
    ...recordOf(upload, settings),
    url: fileUrl(exchange, upload.id),
  }))
  if (files[0]) ctx.set('location', files[0].url)
  return files
}

async function store(
  exchange: Exchange,
  leases: Lease[],
  body: Readable,
  metadata: Metadata,
  size?: number,
): Promise<void> {
  checkSize(exchange, size ?? 0)
  const fields = { metadata: checkMetadata(metadata), size: size ?? null, oneShot: true } as const
  const approved = await approve(exchange, draftFor(exchange, newId(exchange), fields))
  const upload = { ...approved, size: null, reserved: size }
  await exchange.lifecycle.create(upload, await quotasFor(exchange, upload))
  const lease = await exchange.store.acquire(upload.id)
  leases.push(lease)
  await receive(exchange, lease, body, new Inspector(upload))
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
