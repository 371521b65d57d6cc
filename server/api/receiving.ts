/** What the holder of a share link asks for, beside the files. */
import { Problem } from '../../protocol/problems.js'
import { visitorOf } from '../download/visit-recorder.js'
import type { Exchange } from '../http/exchange.js'
import { readJson, stringsIn, wholeNumberIn } from '../http/parameters.js'
import { sendJson } from '../http/respond.js'
import type { Services } from '../services.js'
import { listingOf } from '../shares/listing.js'
import { select } from '../shares/selection.js'

export async function createSelection({ ctx, caller }: Exchange, { store }: Services): Promise<void> {
  const listing = listingOf(store.registry, caller.link)
  if (!listing) throw new Problem('not_found', 'Only a link to a folder has a ZIP.')
  sendJson(ctx, await select(store, listing, stringsIn(await readJson(ctx), 'paths')))
}

/** A receiver who had some of the files already fetches less than all, so only they can say that they have them now. */
export async function takeReceipt(exchange: Exchange, services: Services): Promise<void> {
  const { ctx, caller } = exchange
  const { link } = caller
  if (!link) throw new Problem('not_found', 'Only a share link takes a receipt.')
  const files = wholeNumberIn(await readJson(ctx), 'files')
  const size = link.tree?.size ?? (await services.store.get(link.file?.id ?? ''))?.size
  if (files >= (link.tree?.files ?? 1) && typeof size === 'number' && !link.isPrivate) {
    const what = { kind: link.tree ? 'files' : 'file', size, verified: true } as const
    services.linkHistories.add(link, visitorOf(exchange, services, what))
  }
  ctx.status = 204
}
