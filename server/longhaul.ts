/** Builds a server out of its parts. Listening is left to `serve`, or to the host app. */

import { type EventEmitter, setMaxListeners } from 'node:events'
import { Readable } from 'node:stream'
import { setTimeout as sleep } from 'node:timers/promises'
import type { Middleware } from 'koa'
import { onAbort } from '../platform/concurrency.js'
import { noSuchFile } from '../protocol/problems.js'
import { contentOf } from '../storage/content.js'
import { shuttingDown } from '../storage/locks.js'
import type { Store } from '../storage/store.js'
import { isUnhashed } from '../storage/upload.js'
import { Gate } from './access/gate.js'
import { Scrub } from './damage/scrub.js'
import { registerDelivery } from './delivery/deliveries.js'
import type { Connections } from './fairness/connections.js'
import { Hooks } from './hooks/hooks.js'
import { createMiddleware } from './middleware.js'
import { Metrics } from './monitoring/metrics.js'
import { TransferMonitor } from './monitoring/transfers.js'
import { Notices } from './notices/notices.js'
import { openStore } from './open-store.js'
import { type LonghaulOptions, settle } from './options.js'
import { loadBranding } from './page/branding.js'
import { createServices } from './services.js'
import type { LonghaulEvents } from './uploads/events.js'
import { maintainUntilClosed } from './uploads/maintenance.js'
import { checkUsable, notFinished } from './uploads/refusals.js'

const LAST_WRITES = 1000

export interface Longhaul {
  /** Answers our routes under the prefix, and passes other requests on. */
  readonly middleware: Middleware
  readonly events: EventEmitter<LonghaulEvents>
  /** A finished file's content, wherever it is stored. */
  read(id: string): Readable
  /** Stores the progress of running uploads, ends them, and lets go of the storage. */
  close(): Promise<void>
}

/** The server would let nobody in. */
export class NoAccessError extends Error {}

/** Opens the storage and returns middleware for your own Koa app. */
export async function createLonghaul(options: LonghaulOptions = {}): Promise<Longhaul> {
  return (await assemble(options, { isLocal: false })).longhaul
}

/** @internal With `connections` it is a server of its own, and no part of a host app. */
export async function assemble(
  options: LonghaulOptions,
  { connections, isLocal }: { connections?: Connections; isLocal: boolean },
): Promise<{ longhaul: Longhaul; hasCredentials: boolean; lost: AbortSignal }> {
  const settings = settle(options)
  const branding = await loadBranding(settings)
  const store = await openStore(settings)
  const stop = new AbortController()
  const closing = stop.signal
  setMaxListeners(0, closing)
  const monitor = new TransferMonitor(store)
  try {
    const gate = new Gate(settings, store.registry, isLocal)
    const hasCredentials = await gate.hasCredentials()
    if (!hasCredentials && !isLocal && !settings.open) {
      throw new NoAccessError(
        'Longhaul would let nobody in. Pass `authorize` or `token`, or `open: true` for everybody.',
      )
    }
    const metrics = new Metrics(monitor, store)
    const hooks = await Hooks.open(settings, store, metrics, closing)
    const notices = await Notices.open({ settings, store, hooks, profiles: gate.profiles, metrics, closing })
    const provider = settings.oidcIssuer
      ? new (await import('./team/oidc.js')).OidcProvider(settings)
      : undefined
    void provider?.check()
    const parts = { settings, store, gate, hooks, monitor, metrics, notices, branding, provider }
    const services = createServices({ ...parts, connections, closing })
    await registerDelivery(services)
    const background = Promise.all([
      maintainUntilClosed(services),
      hooks.deliverUntilClosed(),
      notices.deliverUntilClosed(),
    ])
    const scrubbing = new Scrub(services).runUntilClosed()
    let closed: Promise<void> | undefined
    const close = async (): Promise<void> => {
      stop.abort(shuttingDown())
      monitor.close()
      // The scrub stores its place as it stops, and links their latest downloads.
      const stored = Promise.all([scrubbing, services.linkHistories.flush()])
      await Promise.race([stored, sleep(LAST_WRITES, undefined, { ref: false })])
      await Promise.all([store.close(), background])
    }
    const longhaul: Longhaul = {
      middleware: createMiddleware(services),
      events: services.lifecycle.events,
      read: (id) => Readable.from(finishedContent(store, id), { objectMode: false }),
      close: () => {
        closed ??= close()
        return closed
      },
    }
    onAbort(store.lost, () => {
      settings.logger.error({ err: store.lost.reason }, 'lost the storage to another server; stopping')
      longhaul.close().catch(() => {})
    })
    return { longhaul, hasCredentials, lost: store.lost }
  } catch (error) {
    monitor.close()
    await store.close()
    throw error
  }
}

async function* finishedContent(store: Store, id: string): AsyncGenerator<Buffer> {
  const upload = await store.get(id)
  if (!upload || upload.retired) throw noSuchFile()
  checkUsable(upload)
  if (!upload.sha256 && !isUnhashed(upload)) throw notFinished(upload)
  yield* contentOf(store, upload)
}
