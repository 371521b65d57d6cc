/** Refusals that follow from an upload's state or size, whichever route meets it. */

import { Problem } from '../protocol/problems.js'
import { formatSize } from '../protocol/text.js'
import { HEADER } from '../protocol/wire.js'
import { isPart, stateOf, type Upload } from '../storage/upload.js'
import { checkPreconditions } from './download/conditions.js'
import type { Exchange } from './exchange.js'

export function checkUsable({ failure }: Upload): void {
  if (failure) throw new Problem(failure.code, failure.detail)
}

export function notFinished(upload: Upload): Problem {
  const detail = isPart(upload)
    ? 'This is one part of a file. Download the file that it is joined into.'
    : `The file is not finished: it is ${stateOf(upload)}, at ${upload.offset} bytes. "longhaul download" waits for the rest.`
  return new Problem('not_finished', detail, { headers: { 'retry-after': '1' } })
}

export function tooLong(size: number): Problem {
  return new Problem('too_large', `The body goes past the upload's length of ${size} bytes.`)
}

export function checkSize({ settings }: Exchange, size: number): void {
  if (size <= settings.maxSize) return
  throw new Problem(
    'too_large',
    `The file is larger than this server's limit of ${formatSize(settings.maxSize)}.`,
  )
}

/** Asked first so that a refusal disturbs nobody, and again under the lease, where the answer holds. */
export function checkRemovable({ ctx, caller }: Exchange, upload: Upload): void {
  if (upload.joinedInto)
    throw new Problem('part_in_use', 'This part has been joined into a file. Delete that instead.')
  if (caller.link && stateOf(upload) === 'ready') {
    throw new Problem('forbidden', 'The file has been delivered, and only its recipient can delete it.')
  }
  if (ctx.get(HEADER.ifUnfinished) && ['ready', 'verifying'].includes(stateOf(upload)))
    throw new Problem('precondition_failed', 'The upload is finished, and was kept.')
  checkPreconditions(ctx.req.headers, upload)
}
