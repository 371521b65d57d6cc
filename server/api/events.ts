import { onAbort, Wakeup } from '../../platform/concurrency.js'
import type { LiveTransfer, ServerEventData } from '../../protocol/record.js'
import { MiB } from '../../protocol/wire.js'
import { nameOf } from '../../storage/upload.js'
import { isAdmin, maySee } from '../access/caller.js'
import { TICK } from '../activity.js'
import { recordOf } from '../describe.js'
import type { Exchange } from '../exchange.js'
import { channelOf } from '../http/request.js'
import { startStream } from '../http/respond.js'

const MOST_TRANSFERS = 200

/** Server-sent events about the caller's files, until the caller leaves or its token is revoked. */
export async function streamEvents(exchange: Exchange): Promise<void> {
  const { ctx, store, caller, settings, activity, gate, closing } = exchange
  startStream(ctx, 'text/event-stream')
  if (exchange.method === 'HEAD') return void ctx.res.end()
  const send = <Name extends keyof ServerEventData>(name: Name, data: ServerEventData[Name]): void => {
    // A listener that does not keep up is dropped. It can reconnect and read the list.
    if (ctx.res.writableLength > MiB) ctx.res.destroy()
    else ctx.res.write(`event: ${name}\ndata: ${JSON.stringify(data)}\n\n`)
  }
  const done = new AbortController()
  const stop = (): void => done.abort()
  const unlink = onAbort(closing, stop)
  const unwatch = store.watch(({ upload, removed }) => {
    if (!maySee(caller, upload)) return
    if (removed || upload.joinedInto) send('removed', { id: upload.id })
    else send('file', recordOf(upload, settings))
  })
  ctx.res.once('close', stop).write('retry: 1000\n\n')
  try {
    while (!done.signal.aborted && !channelOf(ctx.req).destroyed) {
      send('transfers', await liveTransfers(exchange))
      if (isAdmin(caller)) {
        const { upload, download } = activity.rates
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

async function liveTransfers({ activity, store, caller }: Exchange): Promise<LiveTransfer[]> {
  const visible: LiveTransfer[] = []
  for (const { key: _key, ...transfer } of activity.everywhere()) {
    const upload = await store.get(transfer.id)
    if (upload && maySee(caller, upload))
      visible.push({ ...transfer, name: nameOf(upload), size: upload.size })
    if (visible.length === MOST_TRANSFERS) break
  }
  return visible
}
