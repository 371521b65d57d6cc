/** The parts of a tus request that @tus/server does not read, or answers with the wrong status. */
import type { Context } from 'koa'
import { decodeMetadata, encodeMetadata } from '../../../protocol/metadata.js'
import { Problem } from '../../../protocol/problems.js'
import { decodeSums } from '../../../protocol/sums.js'
import {
  blockCount,
  blockOf,
  HEADER,
  LIMITS,
  PACKED_CONTENT_TYPE,
  TUS_CONTENT_TYPE,
  TUS_VERSION,
} from '../../../protocol/wire.js'
import type { Store } from '../../../storage/store.js'
import type { Exchange } from '../../http/exchange.js'
import { withUnpacked } from '../../http/packed.js'
import { contentTypeOf, headerText } from '../../http/parameters.js'
import { copierFrom } from '../../uploads/base.js'
import type { Body, Draft } from '../../uploads/inputs.js'
import { BodyChecksum } from './checksum.js'

/** @tus/server answers 400, where tus says 412. */
export function checkVersion(ctx: Context): void {
  if (ctx.get('tus-resumable') === TUS_VERSION) return
  const headers = { 'tus-version': TUS_VERSION, 'tus-resumable': TUS_VERSION }
  throw new Problem(
    'unsupported_version',
    `A tus request needs the header "Tus-Resumable: ${TUS_VERSION}".`,
    { headers },
  )
}

export function hasUploadBytes(ctx: Context): boolean {
  return contentTypeOf(ctx) === TUS_CONTENT_TYPE
}

/** The block checksums are what proves a copy right, and their number bounds what one request expands to. */
export function isPacked(ctx: Context): boolean {
  if (contentTypeOf(ctx) !== PACKED_CONTENT_TYPE) return false
  if (ctx.get(HEADER.packed) && ctx.get(HEADER.blockSums)) return true
  throw new Problem('bad_request', 'A packed body needs Longhaul-Packed and Longhaul-Block-Checksums.')
}

/** @tus/server answers 400, where tus says 415. */
export function checkContentType(ctx: Context): void {
  if (hasUploadBytes(ctx)) return
  throw new Problem(
    'unsupported_media_type',
    `Upload bytes need the header "Content-Type: ${TUS_CONTENT_TYPE}".`,
  )
}

/** @tus/server refuses forms that real clients send, and does not give the header back as it came. */
export function metadataOf(ctx: Context): Pick<Draft, 'metadata' | 'metadataHeader'> {
  const header = ctx.get('upload-metadata')
  const metadata = decodeMetadata(header)
  return { metadata, metadataHeader: header === encodeMetadata(metadata) ? undefined : header }
}

export function uploadKeyOf(ctx: Context): string | undefined {
  const key = headerText(ctx, HEADER.uploadKey)
  if (key === undefined || /^[\w-]{22,128}$/.test(key)) return key
  throw new Problem(
    'bad_request',
    'Longhaul-Upload-Key must be 22 to 128 random letters, digits, "-" or "_".',
  )
}

export function twinOf(ctx: Context): string | undefined {
  const sha256 = headerText(ctx, HEADER.twin)
  if (sha256 === undefined || /^[0-9a-f]{64}$/.test(sha256)) return sha256
  throw new Problem('bad_request', 'Longhaul-Twin must be a SHA-256 in lower-case hex.')
}

/** Takes `Upload-Concat: final;…`. */
export function partIdsIn(header: string): string[] {
  return header
    .slice('final;'.length)
    .trim()
    .split(/\s+/)
    .map((url) => {
      const id = /(?:^|\/)([0-9a-f]{32})\/?(?:[?#].*)?$/.exec(url)?.[1]
      if (id) return id
      throw new Problem('bad_request', 'Upload-Concat must list the URLs of partial uploads after "final;".')
    })
}

/** Gives `work` a PATCH's bytes, unpacked and with their checksums. `length` stands in for one that a proxy has dropped. */
export async function withUploadBody<T>(
  exchange: Exchange,
  store: Store,
  { start, length }: { start: number; length?: number },
  work: (body: Body) => Promise<T>,
): Promise<T> {
  const { ctx, caller } = exchange
  const take = (body: Body): Promise<T> =>
    work(withChecksums(ctx, { ...body, length: body.length ?? length }, start))
  if (!isPacked(ctx)) {
    checkContentType(ctx)
    return take(exchange.body())
  }
  const base = headerText(ctx, HEADER.base)
  return withUnpacked(exchange, base === undefined ? undefined : await copierFrom(store, caller, base), take)
}

/** Adds what the request says its bytes, from `start` on, must match. */
export function withChecksums(ctx: Context, body: Body, start: number): Body {
  const checked = { ...body, check: new BodyChecksum(ctx.req) }
  const header = headerText(ctx, HEADER.blockSums)
  if (header === undefined) return checked
  const blockSums = decodeSums(header)
  const { length } = body
  // A proxy may send the body on without its length.
  const wanted =
    length === undefined ? blockSums?.length : length && blockCount(start + length) - blockOf(start)
  if (blockSums && blockSums.length === wanted && wanted <= LIMITS.blocksPerRequest)
    return { ...checked, blockSums }
  const rule = `one CRC-32 for each block that the body touches, ${LIMITS.blocksPerRequest} at most, in base64`
  throw new Problem('bad_request', `Longhaul-Block-Checksums must hold ${rule}.`)
}
