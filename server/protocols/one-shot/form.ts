import busboy from 'busboy'
import type { Metadata } from '../../../protocol/metadata.js'
import { Problem } from '../../../protocol/problems.js'
import { messageOf } from '../../../protocol/text.js'
import { LIMITS } from '../../../protocol/wire.js'
import { DigestCheck, digestsIn } from '../../http/digests.js'
import type { Exchange } from '../../http/exchange.js'
import { inviteBody, sendJson } from '../../http/respond.js'
import type { Services } from '../../services.js'
import type { AddFile } from '../../uploads/transaction.js'
import { storeFiles } from './store.js'

const FORM_LIMITS = { files: 100, fields: 100, fieldSize: LIMITS.nameBytes }

export async function postForm(exchange: Exchange, { uploads, settings }: Services): Promise<void> {
  const files = await storeFiles(exchange, uploads, settings, (add) => readForm(exchange, add))
  if (files.length === 0) throw new Problem('bad_request', 'The form holds no file.')
  sendJson(exchange.ctx, { files }, 201)
}

/** Text fields become the metadata of the files that follow them. */
async function readForm({ ctx, party }: Exchange, add: AddFile): Promise<void> {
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
  const check = new DigestCheck(digestsIn(ctx.req.headers, ['content-digest', 'content-md5']))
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
      storing = storing.then(() => add(metadata, { stream: body, party }))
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
  if (check.isExpected) ctx.req.on('data', (chunk: Buffer) => check.add(chunk))
  try {
    await parsed
    await storing
    check.verify()
  } finally {
    ctx.req.unpipe(form)
    form.destroy()
    await storing.catch(() => {})
  }
}
