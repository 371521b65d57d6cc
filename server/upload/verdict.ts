import { declaredSha256 } from '../../protocol/metadata.js'
import { Problem } from '../../protocol/problems.js'
import { stateOf, type Upload } from '../../storage/upload.js'
import type { Exchange } from '../exchange.js'
import { patienceOf } from '../http/respond.js'

/** The upload once it is `ready` or `failed`, or as it stands after a while. */
export async function awaitVerdict(exchange: Exchange, upload: Upload): Promise<Upload> {
  if (stateOf(upload) !== 'verifying') return upload
  return exchange.changes.until(upload.id, (now) => stateOf(now) !== 'verifying', patienceOf(exchange))
}

export function isUnconfirmed(upload: Upload): boolean {
  return stateOf(upload) === 'verifying' && declaredSha256(upload.metadata) !== undefined
}

/** A client takes the last offset for success, so that is not told before a declared SHA-256 is confirmed. */
export async function confirmed(exchange: Exchange, upload: Upload): Promise<Upload> {
  const now = isUnconfirmed(upload) ? await awaitVerdict(exchange, upload) : upload
  if (!isUnconfirmed(now)) return now
  exchange.lifecycle.checkNotStuck(now)
  const detail = 'The file is being checked against its declared SHA-256. Ask again shortly.'
  throw new Problem('verifying', detail, { headers: { 'retry-after': '1' } })
}
