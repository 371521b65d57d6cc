/** The background rounds: remove what has expired, and finish what a crash left unfinished. */
import { forEachLimited, Wakeup } from '../../platform/concurrency.js'
import type { Store } from '../../storage/store.js'
import type { DueQuery } from '../../storage/upload.js'
import { expiryKind, hasExpired, stateOf, type Upload } from '../../storage/upload.js'
import type { Settings } from '../options.js'
import type { Lifecycle } from './lifecycle.js'

/** Time for a one-shot request to take hold of the upload that it has just created. */
const ONE_SHOT_GRACE = 1000
const VERIFYING_AT_ONCE = 4

interface Parts {
  settings: Settings
  store: Store
  lifecycle: Lifecycle
  closing: AbortSignal
}

export async function maintainUntilClosed(parts: Parts): Promise<void> {
  const { settings, closing } = parts
  const periods = [settings.expireUnfinished, settings.expireFinished].filter((period) => period > 0)
  const interval = Math.max(100, Math.min(2000, ...periods.map((period) => period / 4)))
  const verifying = new Backlog((id) => parts.lifecycle.finish(id), closing)
  while (!closing.aborted) {
    await sweep(parts, verifying).catch((error: unknown) => {
      if (!closing.aborted) settings.logger.error({ err: error }, 'the sweep failed')
    })
    await new Wakeup().wait(closing, interval)
  }
}

async function sweep({ settings, store, lifecycle, closing }: Parts, verifying: Backlog): Promise<void> {
  await forEachLimited(await store.due(dueNow(settings)), 4, async (id) => {
    const upload = closing.aborted || verifying.has(id) ? undefined : await store.get(id)
    if (upload && stateOf(upload) === 'verifying') return verifying.add(id)
    // An upload with a request on it is active, however old its last byte.
    const lease = upload && (await store.acquireIfIdle(id))
    if (!lease) return
    try {
      if (isAbandoned(lease.upload, settings)) await lifecycle.terminate(lease)
    } catch (error) {
      settings.logger.error({ err: error, fileId: id }, 'could not remove an expired upload')
    } finally {
      await lease.release()
    }
  })
}

function dueNow(settings: Settings): DueQuery {
  const before = (period: number): number => (period > 0 ? Math.max(0, Math.floor(Date.now() - period)) : 0)
  return {
    unfinishedBefore: before(settings.expireUnfinished),
    finishedBefore: before(settings.expireFinished),
  }
}

function isAbandoned(upload: Upload, settings: Settings): boolean {
  if (upload.oneShot && stateOf(upload) === 'receiving') return Date.now() - upload.createdAt > ONE_SHOT_GRACE
  return hasExpired(expiryKind(upload), upload.activeAt, dueNow(settings))
}

/** Verifying can take minutes a file, so it runs beside the sweep, a few files at a time. */
class Backlog {
  readonly #work: (id: string) => Promise<void>
  readonly #closing: AbortSignal
  readonly #waiting = new Set<string>()
  readonly #running = new Set<string>()

  constructor(work: (id: string) => Promise<void>, closing: AbortSignal) {
    this.#work = work
    this.#closing = closing
  }

  has(id: string): boolean {
    return this.#waiting.has(id) || this.#running.has(id)
  }

  add(id: string): void {
    this.#waiting.add(id)
    if (this.#running.size < VERIFYING_AT_ONCE) void this.#drain()
  }

  async #drain(): Promise<void> {
    for (const id of this.#waiting) {
      if (this.#closing.aborted) return
      this.#waiting.delete(id)
      this.#running.add(id)
      await this.#work(id)
      this.#running.delete(id)
    }
  }
}
