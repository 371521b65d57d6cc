import { Problem } from '../../../protocol/problems.js'
import { checkPreconditions, hasPreconditions } from '../../http/conditions.js'
import { DigestCheck, digestsIn } from '../../http/digests.js'
import type { Exchange } from '../../http/exchange.js'
import { sendJson } from '../../http/respond.js'
import type { Services } from '../../services.js'
import { findByName } from '../../uploads/names.js'
import { storeFiles } from './store.js'

export async function putFile(exchange: Exchange, { uploads, store, settings }: Services): Promise<void> {
  const { ctx, caller, parameter: filename } = exchange
  const { headers } = ctx.req
  if (ctx.get('content-range'))
    throw new Problem('bad_request', 'A PUT cannot be resumed. Use tus, or send the whole file.')
  // The holder of an invitation learns nothing of the names that exist.
  if (!caller.link && hasPreconditions(headers))
    checkPreconditions(headers, await findByName(store, caller, filename))
  const digests = digestsIn(headers, ['repr-digest', 'content-digest', 'digest', 'content-md5'])
  // The file's SHA-256 is computed anyway, so only the others need a pass of their own.
  const sha256 = digests.find(({ algorithm }) => algorithm === 'sha256')?.value
  const check = new DigestCheck(digests.filter(({ value }) => !sha256?.equals(value)))
  // curl labels any data as a form unless told otherwise.
  const filetype = ctx.is('urlencoded') ? '' : ctx.get('content-type')
  const metadata = {
    filename,
    ...(filetype && { filetype }),
    ...(sha256 && { sha256: sha256.toString('hex') }),
  }
  const [file] = await storeFiles(exchange, uploads, settings, (add) =>
    add(metadata, { ...exchange.body(), check }),
  )
  sendJson(ctx, file, 201)
}
