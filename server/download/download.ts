/** A file's GET and HEAD: conditions and ranges. `send.ts` moves the bytes. */

import { create as contentDisposition } from 'content-disposition-2'
import { isNewer, olderVersionsIn } from '../../protocol/names.js'
import { Problem } from '../../protocol/problems.js'
import { digestField, HEADER } from '../../protocol/wire.js'
import type { Store } from '../../storage/store.js'
import {
  hasDeclaredDigest,
  isDamaged,
  isPart,
  nameOf,
  type Summary,
  summaryOf,
  type Upload,
} from '../../storage/upload.js'
import { visibleTo } from '../access/caller.js'
import { remainsOf } from '../damage/remains.js'
import {
  evaluateConditions,
  otherVersion,
  rangeApplies,
  type Validators,
  validatorsOf,
} from '../http/conditions.js'
import type { Exchange } from '../http/exchange.js'
import { packWishOf } from '../http/packed.js'
import type { Services } from '../services.js'
import { listingOf } from '../shares/listing.js'
import { versionsBeside } from '../uploads/names.js'
import { mediaTypeOf } from '../uploads/record.js'
import { checkUsable, notFinished } from '../uploads/refusals.js'
import { spansOf } from './ranges.js'
import { planBody, sendBody } from './send.js'
import { sendPacked } from './send-packed.js'
import { visitRecorderFor, withRecorder } from './visit-recorder.js'

interface Representation extends Validators {
  type: string
  headers: Record<string, string>
}

/** An upload is never changed in place, so this serves the many range requests for one file. */
const representations = new WeakMap<Upload, Representation>()

export function downloadPiece(exchange: Exchange, services: Services, seen: Upload): Promise<void> {
  return services.shares.admit(exchange, (caller) => download(exchange, services, seen, caller + seen.id))
}

/** Requests with one `pool` are shown as one transfer. */
export async function download(
  exchange: Exchange,
  services: Services,
  seen: Upload,
  pool?: string,
): Promise<void> {
  const { store, monitor, verdicts } = services
  const { ctx, method } = exchange
  const { headers } = ctx.req
  ctx.set(HEADER.record, exchange.recordPath(seen.id))
  if (headers[HEADER.describe]) {
    ctx.set('cache-control', 'no-store')
    ctx.status = 204
    return
  }
  let upload = isWithheld(seen) && seen.offset === seen.size ? await verdicts.await(seen) : seen
  if (!isDamaged(upload) || exchange.caller.link) checkUsable(upload)
  else if (ctx.query.damaged === undefined) throw await namingOlderVersions(store, upload)
  // What is left of a damaged file may be the only copy, so its owner can ask for it.
  else upload = await remainsOf(store, upload)
  const representation = representations.get(upload) ?? represent(upload)
  const isByName = exchange.parameter !== '' && exchange.parameter !== upload.id
  const validators = isByName ? await validatorsByName(exchange, store, representation) : representation
  const range = method === 'GET' && rangeApplies(headers, validators) ? headers.range : undefined
  const isWhole = upload.offset === upload.size
  const mayFollow = range !== undefined && headers[HEADER.follow] !== undefined
  if (isWithheld(upload) || !(isWhole || mayFollow)) throw notFinished(upload)

  const outcome = evaluateConditions(headers, validators)
  if (outcome === 412) throw otherVersion()
  if (outcome === 304) {
    ctx.set(representation.headers)
    ctx.status = 304
    return
  }
  const spans = range === undefined ? undefined : spansOf(range, upload.offset)
  if (!spans && !isWhole) throw notFinished(upload)
  const wish = spans && packWishOf(ctx)
  if (!wish) ctx.set(representation.headers)
  const pieces = wish
    ? []
    : planBody(ctx, { type: representation.type, length: upload.offset, size: upload.size }, spans)
  if (method === 'HEAD') return

  const listing = listingOf(store.registry, exchange.caller.link)
  const { offset = 0 } = (await listing?.find(upload)) ?? {}
  const reader = await store.openReader(upload)
  const size = upload.size ?? upload.offset + 1
  const what = listing
    ? ({ kind: 'files', size: listing.tree.size } as const)
    : ({ kind: 'file', size } as const)
  const tracker = withRecorder(
    monitor.track(upload.id, 'download', spans?.[0]?.start ?? 0, pool),
    visitRecorderFor(exchange, services, what, offset + size),
    offset,
  )
  try {
    await (wish
      ? sendPacked(exchange, spans, reader, tracker, wish)
      : sendBody(exchange, pieces, reader, tracker))
  } finally {
    tracker.end()
    reader.close()
  }
}

async function namingOlderVersions(store: Store, upload: Upload): Promise<Problem> {
  const older: Summary[] = []
  for await (const version of versionsBeside(store, summaryOf(upload)))
    if (isNewer(upload, version) && older.push(version) === 100) break
  return new Problem('upload_damaged', `${upload.failure?.detail} ${olderVersionsIn(older)}`)
}

/** With another version from the same second, "not modified since" that second cannot be said. */
async function validatorsByName(
  exchange: Exchange,
  store: Store,
  { etag, modified }: Validators,
): Promise<Validators> {
  const { ctx, caller, parameter: name } = exchange
  const isDated = modified !== undefined && (ctx.get('if-modified-since') || ctx.get('if-unmodified-since'))
  const versions = isDated ? await store.list({ name, ...visibleTo(caller), order: 'name', limit: 100 }) : []
  const isShared = versions.filter((version) => validatorsOf(version).modified === modified).length > 1
  return { etag, modified: isShared ? (modified as number) + 1 : modified, isDateWeak: true }
}

/** Not for downloading, whatever its offset: a part, or a file whose declared SHA-256 is not yet confirmed. */
function isWithheld(upload: Upload): boolean {
  return isPart(upload) || (!upload.sha256 && hasDeclaredDigest(upload))
}

function represent(upload: Upload): Representation {
  const { etag, modified } = validatorsOf(upload)
  const filename = Buffer.from(nameOf(upload).split('/').findLast(Boolean) ?? upload.id).toString()
  const headers = {
    etag,
    ...(modified !== undefined && { 'last-modified': new Date(modified).toUTCString() }),
    ...(upload.sha256 && { 'repr-digest': digestField(upload.sha256) }),
    'content-disposition': contentDisposition(filename),
    'cache-control': 'private, no-cache, no-transform',
  }
  const representation = { etag, modified, headers, type: mediaTypeOf(upload) }
  representations.set(upload, representation)
  return representation
}
