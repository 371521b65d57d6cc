import { createHash } from 'node:crypto'
import { create as contentDisposition } from 'content-disposition-2'
import { forEachLimited } from '../../platform/concurrency.js'
import { evaluateConditions, otherVersion, rangeApplies } from '../http/conditions.js'
import type { Exchange } from '../http/exchange.js'
import { queryText } from '../http/parameters.js'
import type { Services } from '../services.js'
import { type Listing, listingOf } from '../shares/listing.js'
import { partOf } from '../shares/selection.js'
import { checkShared, ZipReader, zipSize } from '../shares/zip-reader.js'
import { spansOf } from './ranges.js'
import { planBody, sendBody } from './send.js'
import { visitRecorderFor, withRecorder } from './visit-recorder.js'

/** A shared folder, or a part of it, as one ZIP. Its bytes follow from the link's listing and its address, so they never change. */
export async function downloadZip(exchange: Exchange, services: Services): Promise<void> {
  const { ctx, method, caller } = exchange
  const { store, monitor, damage } = services
  const listing = listingOf(store.registry, caller.link) as Listing
  const { id, createdAt } = listing.link
  const { headers } = ctx.req
  const selected = queryText(ctx, 'entries')
  const contents = selected ? await partOf(listing, selected) : listing
  const part = selected && createHash('sha256').update(selected).digest('hex').slice(0, 16)
  // All of a link's ZIPs have one date, so only the whole may be resumed by it.
  const modified = createdAt - (createdAt % 1000)
  const validators = {
    etag: `"zip1-${id}${part ? `-${part}` : ''}"`,
    modified,
    isDateWeak: part !== undefined,
  }
  const outcome = evaluateConditions(headers, validators)
  if (outcome === 412) throw otherVersion()
  const size = zipSize(contents)
  const spans =
    method === 'GET' && headers.range && rangeApplies(headers, validators)
      ? spansOf(headers.range, size)
      : undefined

  // Once bytes are out, a deleted file can only break the connection. So the first page is looked at now.
  const start = spans?.[0]?.start ?? 0
  const entries = await contents.page(contents.tree.pages.findLastIndex(({ offset }) => offset <= start))
  await forEachLimited(entries, 8, async (entry) => checkShared(entry, await store.get(entry.id)))

  ctx.set({
    etag: validators.etag,
    'last-modified': new Date(validators.modified).toUTCString(),
    'content-disposition': contentDisposition(
      Buffer.from(`${listing.tree.name}${part ? `-${part.slice(0, 6)}` : ''}.zip`).toString(),
    ),
    'cache-control': 'private, no-cache, no-transform',
  })
  if (outcome === 304) {
    ctx.status = 304
    return
  }
  const pieces = planBody(ctx, { type: 'application/zip', length: size, size }, spans)
  if (method === 'HEAD') return
  const reader = new ZipReader(store, damage, contents)
  const recorder = visitRecorderFor(
    exchange,
    services,
    { kind: part ? 'selection' : 'zip', part, size },
    size,
  )
  const tracker = withRecorder(monitor.track(`link ${id}`, 'download', start), recorder)
  await sendBody(exchange, pieces, reader, tracker).finally(() => {
    tracker.end()
    reader.close()
  })
}
