import type { LRUCache } from 'lru-cache'
import { boundedMap } from '../../platform/bounded-map.js'
import { onAbort, Wakeup } from '../../platform/concurrency.js'
import type { LiveTransfer, ServerEventData } from '../../protocol/record.js'
import { MiB } from '../../protocol/wire.js'
import type { ActiveTransfer, Store } from '../../storage/store.js'
import { nameOf } from '../../storage/upload.js'
import { type Caller, isAdmin, mayKnowOf, maySee } from '../access/caller.js'
import type { Exchange } from '../http/exchange.js'
import { channelOf } from '../http/request.js'
import { startStream } from '../http/respond.js'
import { TICK } from '../monitoring/transfers.js'
import type { Services } from '../services.js'
import { recordOf } from '../uploads/record.js'

const MOST_TRANSFERS = 200
const MOST_HIDDEN = 5000

/** Server-sent events about the caller's files, until the caller leaves or its token is revoked. */
export async function streamEvents({ ctx, caller, method }: Exchange, services: Services): Promise<void> {
  const { store, settings, monitor, gate, closing } = services
  startStream(ctx, 'text/event-stream')
  if (method === 'HEAD') return void ctx.res.end()
  const send = <Name extends keyof ServerEventData>(name: Name, data: ServerEventData[Name]): void => {
    // A listener that does not keep up is dropped. It can reconnect and read the list.
    if (ctx.res.writableLength > MiB) ctx.res.destroy()
    else ctx.res.write(`event: ${name}\ndata: ${JSON.stringify(data)}\n\n`)
  }
  const done = new AbortController()
  const hidden = boundedMap<true>(MOST_HIDDEN)
  const stop = (): void => done.abort()
  const unlink = onAbort(closing, stop)
  const unwatch = store.watch(({ upload, removed }) => {
    if (upload.kind || !mayKnowOf(caller, upload)) return
    if (removed || upload.joinedInto || upload.retired) send('removed', { id: upload.id })
    else send('file', recordOf(upload, settings))
  })
  ctx.res.once('close', stop).write('retry: 1000\n\n')
  try {
    while (!done.signal.aborted && !channelOf(ctx.req).destroyed) {
      send('transfers', await liveTransfers(monitor.everywhere(), store, caller, hidden))
      if (isAdmin(caller)) {
        const { upload, download } = monitor.rates
        send('stats', {
          memory: process.memoryUsage.rss(),
          uploadBytesPerSecond: upload,
          downloadBytesPerSecond: download,
        })
      }
      await new Wakeup().wait(done.signal, Math.min(TICK, settings.idleTimeout / 2))
      const now = await gate.identify(ctx, '').catch(() => undefined)
      if (now?.user !== caller.user || now.scopes.join() !== caller.scopes.join()) break
    }
  } finally {
    unlink()
    unwatch()
    ctx.res.end()
  }
}

/** `hidden` remembers other people's, so that their number does not cost every listener a read each second. */
async function liveTransfers(
  transfers: ActiveTransfer[],
  store: Store,
  caller: Caller,
  hidden: LRUCache<string, true>,
): Promise<LiveTransfer[]> {
  const visible: LiveTransfer[] = []
  for (const { key: _key, ...transfer } of transfers) {
    const upload = hidden.get(transfer.id) ? undefined : await store.get(transfer.id)
    if (upload && !mayKnowOf(caller, upload)) hidden.set(transfer.id, true)
    if (upload && maySee(caller, upload))
      visible.push({ ...transfer, name: nameOf(upload), size: upload.size })
    if (visible.length === MOST_TRANSFERS) break
  }
  return visible
}
