import { filenameIn } from '../../../protocol/disposition.js'
import { declaredSha256, decodeMetadata } from '../../../protocol/metadata.js'
import { Problem } from '../../../protocol/problems.js'
import { digestsIn } from '../../http/digests.js'
import type { Exchange } from '../../http/exchange.js'
import { contentTypeOf } from '../../http/parameters.js'
import type { Draft } from '../../uploads/inputs.js'
import { PARTIAL_UPLOAD } from './versions.js'

/** What a creation says about its file. tus-js-client goes on sending `Upload-Metadata` in its draft modes. */
export function describedFile({ ctx, parameter }: Exchange): Pick<Draft, 'metadata' | 'digests'> {
  const given = decodeMetadata(ctx.get('upload-metadata'))
  const filename = parameter || filenameIn(ctx.get('content-disposition'))
  // curl labels any data as a form unless told otherwise.
  const isTyped = ![PARTIAL_UPLOAD, 'application/x-www-form-urlencoded', ''].includes(contentTypeOf(ctx))
  const contentEncoding = ctx.get('content-encoding')
  const declared: Record<string, string> = given.sha256 ? { sha256: declaredSha256(given) as string } : {}
  for (const { algorithm, value } of digestsIn(ctx.req.headers, ['repr-digest', 'digest'])) {
    declared[algorithm] ??= value.toString('hex')
    if (declared[algorithm] !== value.toString('hex'))
      throw new Problem('bad_request', `The request declares two different ${algorithm} digests.`)
  }
  const { sha256, ...digests } = declared
  const metadata = {
    ...(isTyped && { filetype: ctx.get('content-type') }),
    ...given,
    ...(filename && { filename }),
    ...(contentEncoding && { contentEncoding }),
    ...(sha256 && { sha256 }),
  }
  return { metadata, digests: Object.keys(digests).length > 0 ? digests : undefined }
}
