/** Bringing an upload into being. */
import { createHash, randomBytes } from 'node:crypto'
import { decodeMetadata, encodeMetadata, pathIn } from '../../protocol/metadata.js'
import { Problem } from '../../protocol/problems.js'
import { HEADER, LIMITS } from '../../protocol/wire.js'
import { isPart, newUpload, type Upload } from '../../storage/upload.js'
import type { Exchange } from '../exchange.js'
import { setForeignHeaders } from '../http/errors.js'
import { headerText, hookRequestOf, inviteBody } from '../http/respond.js'
import { batchesOf } from './batches.js'
import { Inspector } from './inspector.js'
import { quotasFor } from './quotas.js'

/** A random id; or, given `secret`, one that this caller gets again for the same secret. */
export function newId({ caller }: Exchange, secret?: string): string {
  if (secret === undefined) return randomBytes(16).toString('hex')
  const source = JSON.stringify([caller.user, caller.link?.id, secret])
  return createHash('sha256').update(source).digest('hex').slice(0, 32)
}

export function uploadKeyOf({ ctx }: Exchange): string | undefined {
  const key = headerText(ctx, HEADER.uploadKey)
  if (key === undefined || /^[\w-]{22,128}$/.test(key)) return key
  throw new Problem(
    'bad_request',
    'Longhaul-Upload-Key must be 22 to 128 random letters, digits, "-" or "_".',
  )
}

export function draftFor(exchange: Exchange, id: string, fields: Partial<Upload>): Upload {
  const { user, link } = exchange.caller
  exchange.fileId = id
  return newUpload(id, { ...fields, owner: user, invitation: link?.id })
}

export function tusMetadataOf({ ctx }: Exchange): Pick<Upload, 'metadata' | 'metadataHeader'> {
  const header = ctx.get('upload-metadata')
  const metadata = decodeMetadata(header)
  return { metadata, metadataHeader: header === encodeMetadata(metadata) ? undefined : header }
}

/** Puts the draft to the `pre-create` hook, which may refuse it or change its metadata. */
export async function approve(exchange: Exchange, draft: Upload): Promise<Upload> {
  const { upload, headers } = await exchange.hooks.preCreate(draft, hookRequestOf(exchange))
  setForeignHeaders(exchange.ctx, headers)
  return { ...upload, name: pathIn(upload.metadata) }
}

/** Returns false if the upload exists already. `bodyLength` is what this request carries of it. */
export async function createUpload(
  exchange: Exchange,
  draft: Upload,
  bodyLength: number | undefined,
): Promise<boolean> {
  const upload = await approve(exchange, draft)
  const quotas = await quotasFor(exchange, upload)
  if (!isStoredWhole(upload, bodyLength)) return exchange.lifecycle.create(upload, quotas)

  const inspector = new Inspector(upload, exchange.ctx.req)
  const chunks: Buffer[] = []
  inviteBody(exchange.ctx)
  if (upload.size !== 0) {
    for await (const batch of batchesOf(exchange.ctx.req, exchange.closing)) chunks.push(Buffer.concat(batch))
    inspector.add(chunks)
    inspector.end()
  }
  const content = Buffer.concat(chunks)
  exchange.activity.totals.upload += content.length
  const { offset, tailSum } = inspector.take()
  const sha256 = createHash('sha256').update(content).digest('hex')
  return exchange.lifecycle.createWhole(
    { ...upload, offset, tailSum },
    quotas,
    content,
    sha256,
    hookRequestOf(exchange),
  )
}

/** A small file that comes with its creation needs no checkpoints, and so a third of the flushes. */
export function isStoredWhole(upload: Upload, bodyLength: number | undefined): boolean {
  return upload.size === bodyLength && bodyLength <= LIMITS.smallFile && !isPart(upload)
}
