import { forEachLimited, Wakeup } from '../../platform/concurrency.js'
import { isDiskFull, unlessFull } from '../../platform/system-error.js'
import { messageOf } from '../../protocol/text.js'
import type { Store } from '../../storage/store.js'
import type { Metrics } from '../monitoring/metrics.js'
import type { Logger } from '../options.js'
import type { HookEndpoint } from './endpoint.js'
import { type HookPayload, storageOf } from './payload.js'

const COLLECTION = 'hooks'
const LONGEST_BACKOFF = 5 * 60_000
/** After this long, an intent whose change never happened was left by a crash. */
const ORPHAN_AGE = 10 * 60_000
/** How long a server has its own hooks to itself before the others in a cluster step in. */
const HEAD_START = 20_000

interface Pending {
  payload: HookPayload
  fileId: string
  /** Tells the upload from a later one with the same id. */
  fileCreatedAt: number
  /** When its server last tried, or stored it. */
  touchedAt: number
  storedAt: number
  /** The change is known to have happened, so the upload need not be consulted again. */
  isConfirmed?: true
}

export type Intent = Pick<Pending, 'payload' | 'fileId' | 'fileCreatedAt'>

/**
 * Hooks that must be delivered at least once. Each is stored before the change that it reports, and sent
 * once that change can be seen, so a crash between the two neither loses one nor invents one.
 */
export class Outbox {
  readonly #store: Store
  readonly #endpoint: HookEndpoint
  readonly #logger: Logger
  readonly #metrics: Metrics
  readonly #wakeup = new Wakeup()
  readonly #own = new Map<string, { attempts: number; dueAt: number }>()
  /** Reports of deletions that a full disk would not take. */
  readonly #unstored = new Map<string, Pending>()
  #hasNewHooks = false

  constructor(store: Store, endpoint: HookEndpoint, logger: Logger, metrics: Metrics) {
    this.#store = store
    this.#endpoint = endpoint
    this.#logger = logger
    this.#metrics = metrics
  }

  /** `intents` are by their hooks' ids. */
  async around(intents: Map<string, Intent>, change: () => Promise<void>): Promise<void> {
    const schedule = { attempts: 0, dueAt: Number.POSITIVE_INFINITY }
    const unstored = new Map<string, Pending>()
    const store = async ([id, intent]: [string, Intent]): Promise<void> => {
      const pending: Pending = { ...intent, storedAt: Date.now(), touchedAt: Date.now() }
      this.#own.set(id, schedule)
      await this.#store.registry.put(COLLECTION, id, pending).catch((error: unknown) => {
        // Deleting is the way out of a full disk, so there the change goes first.
        if (intent.payload.Type !== 'post-terminate' || !isDiskFull(error)) throw error
        unstored.set(id, pending)
      })
    }
    try {
      await forEachLimited(intents, 16, store)
      await change()
      for (const [id, pending] of unstored) await this.#keep(id, { ...pending, isConfirmed: true })
    } finally {
      schedule.dueAt = 0
      this.#hasNewHooks ||= intents.size > 0
      if (this.#hasNewHooks) this.#wakeup.wake()
    }
  }

  async deliverUntil(closing: AbortSignal): Promise<void> {
    while (!closing.aborted) {
      this.#hasNewHooks = false
      await this.#round(closing).catch((error: unknown) => {
        if (!closing.aborted) this.#logger.error({ err: error }, 'could not read the pending hooks')
      })
      if (!this.#hasNewHooks) await this.#wakeup.wait(closing, 500)
    }
  }

  async #round(closing: AbortSignal): Promise<void> {
    const settled = [...this.#own].filter(([, { dueAt }]) => Number.isFinite(dueAt)).map(([id]) => id)
    const ids = new Set([...(await this.#store.registry.keys(COLLECTION)), ...this.#unstored.keys()])
    for (const id of settled) if (!ids.has(id)) this.#own.delete(id)
    const due = [...ids].filter((id) => (this.#own.get(id)?.dueAt ?? 0) <= Date.now())
    await forEachLimited(due, 8, async (id) => {
      if (closing.aborted) return
      await this.#deliver(id, closing).catch((error: unknown) => {
        if (!closing.aborted) this.#postpone(id, error)
      })
    })
  }

  async #deliver(id: string, closing: AbortSignal): Promise<void> {
    const { registry } = this.#store
    const stored = this.#unstored.get(id) ?? (await registry.get<Pending>(COLLECTION, id))
    if (!stored || (this.#store.isShared && !this.#own.has(id) && Date.now() - stored.touchedAt < HEAD_START))
      return
    const pending = stored.isConfirmed ? stored : await this.#confirm(id, stored)
    if (!pending) return
    const type = pending.payload.Type
    try {
      await this.#endpoint.send(id, pending.payload, closing)
    } catch (error) {
      this.#metrics.hooks.add(type, 'failed')
      await this.#keep(id, { ...pending, touchedAt: Date.now() })
      throw error
    }
    this.#metrics.hooks.add(type, 'delivered')
    this.#unstored.delete(id)
    await registry.delete(COLLECTION, id)
  }

  async #keep(id: string, pending: Pending): Promise<void> {
    await this.#store.registry.put(COLLECTION, id, pending).then(
      () => this.#unstored.delete(id),
      unlessFull(() => this.#unstored.set(id, pending)),
    )
  }

  async #confirm(id: string, pending: Pending): Promise<Pending | undefined> {
    const found = await this.#store.get(pending.fileId)
    const upload = found?.createdAt === pending.fileCreatedAt && !found.retired ? found : undefined
    const isFinish = pending.payload.Type === 'post-finish'
    // A delivered file is there even if the stored one has gone since.
    if (!upload && (!isFinish || pending.payload.Event.Upload.DeliveredPath))
      return { ...pending, isConfirmed: true }
    if (isFinish && upload?.sha256) {
      const location = await this.#store.locate(upload)
      if (!location) return undefined
      pending.payload.Event.Upload.Storage = storageOf(location)
      return { ...pending, isConfirmed: true }
    }
    if (Date.now() - pending.storedAt > ORPHAN_AGE) await this.#store.registry.delete(COLLECTION, id)
    return undefined
  }

  #postpone(id: string, error: unknown): void {
    const attempts = (this.#own.get(id)?.attempts ?? 0) + 1
    const wait = Math.min(LONGEST_BACKOFF, 250 * 2 ** attempts) * (0.75 + Math.random() / 4)
    this.#own.set(id, { attempts, dueAt: Date.now() + wait })
    const reason = messageOf((error as Error).cause ?? error)
    this.#logger.warn({ hookId: id, attempts, reason }, 'a hook was not delivered; will try again')
  }
}
