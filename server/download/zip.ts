import { create as contentDisposition } from 'content-disposition-2'
import { forEachLimited } from '../../platform/concurrency.js'
import type { Link } from '../access/links.js'
import { evaluateConditions, otherVersion, rangeApplies } from '../http/conditions.js'
import type { Exchange } from '../http/exchange.js'
import type { Services } from '../services.js'
import { Listing } from '../shares/listing.js'
import { checkShared, ZipReader, zipSize } from '../shares/zip-reader.js'
import { spansOf } from './ranges.js'
import { planBody, sendBody } from './send.js'

/** A shared folder as one ZIP. Its bytes follow from the link's listing alone, so they never change. */
export async function downloadZip(
  { ctx, method, caller }: Exchange,
  { store, monitor, gate, damage }: Services,
): Promise<void> {
  const listing = new Listing(store.registry, caller.link as Link)
  const { id, createdAt } = listing.link
  const { headers } = ctx.req
  const validators = { etag: `"zip1-${id}"`, modified: createdAt - (createdAt % 1000) }
  const outcome = evaluateConditions(headers, validators)
  if (outcome === 412) throw otherVersion()
  const size = zipSize(listing)
  const spans =
    method === 'GET' && headers.range && rangeApplies(headers, validators)
      ? spansOf(headers.range, size)
      : undefined

  // Once bytes are out, a deleted file can only break the connection. So the first page is looked at now.
  const start = spans?.[0]?.start ?? 0
  const entries = await listing.page(listing.tree.pages.findLastIndex(({ offset }) => offset <= start))
  await forEachLimited(entries, 8, async (entry) => checkShared(entry, await store.get(entry.id)))

  ctx.set({
    etag: validators.etag,
    'last-modified': new Date(validators.modified).toUTCString(),
    'content-disposition': contentDisposition(Buffer.from(`${listing.tree.name}.zip`).toString()),
    'cache-control': 'private, no-cache, no-transform',
  })
  if (outcome === 304) {
    ctx.status = 304
    return
  }
  const pieces = planBody(ctx, { type: 'application/zip', length: size, size }, spans)
  if (method === 'HEAD') return
  await gate.links.noteDownload(caller.link)
  const reader = new ZipReader(store, damage, listing)
  const tracker = monitor.track(`link ${id}`, 'download', start)
  await sendBody(ctx, pieces, reader, tracker).finally(() => {
    tracker.end()
    reader.close()
  })
}
