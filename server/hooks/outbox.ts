import { forEachLimited, Wakeup } from '../../platform/concurrency.js'
import { isDiskFull, unlessFull } from '../../platform/system-error.js'
import { messageOf } from '../../protocol/text.js'
import type { Store } from '../../storage/store.js'
import type { Upload } from '../../storage/upload.js'
import type { Logger } from '../options.js'

const LONGEST_BACKOFF = 5 * 60_000
/** After this long, an intent whose change never happened was left by a crash. */
const ORPHAN_AGE = 10 * 60_000
/** How long a server has its own messages to itself before the others in a cluster step in. */
const HEAD_START = 20_000
/** How long one attempt has a message to itself. */
const CLAIM = 20_000
/** After this long, a round gives way to a new one that knows of the latest messages. */
const ROUND = 1000
const READ_AT_ONCE = 500

export interface Intent<Payload> {
  payload: Payload
  /** The upload whose change it reports. Without one, what it reports has happened already. */
  fileId?: string
  /** Tells the upload from a later one with the same id. */
  fileCreatedAt?: number
  /** Senders take turns, so that one's thousands of messages do not hold up another's one. */
  sender?: string
}

interface Pending<Payload> extends Intent<Payload> {
  /** When its server last tried, or stored it. */
  touchedAt: number
  storedAt: number
  /** The change is known to have happened, so the upload need not be consulted again. */
  isConfirmed?: true
  /** In a cluster: until when one node is sending it. */
  claimedUntil?: number
}

/** One kind of message, and the way that it goes. */
export interface Courier<Payload> {
  collection: string
  /** What the log calls one. */
  noun: string
  /** Deleting is the way out of a full disk, so there it goes before its message. */
  isOfDeletion?(payload: Payload): boolean
  /** The payload to send, if `upload` shows the change; `later` if that must wait; undefined if it shows none. */
  confirm(payload: Payload, upload: Upload | undefined): Promise<Payload | 'later' | undefined>
  send(id: string, payload: Payload, closing: AbortSignal): Promise<void>
}

/**
 * Messages that must be delivered at least once. Each is stored before the change that it reports, and sent
 * once that change can be seen, so a crash between the two neither loses one nor invents one.
 */
export class Outbox<Payload extends object> {
  readonly #store: Store
  readonly #courier: Courier<Payload>
  readonly #collection: string
  readonly #logger: Logger
  readonly #wakeup = new Wakeup()
  readonly #own = new Map<string, { attempts: number; dueAt: number }>()
  /** Of every pending message, ours or not. */
  readonly #senders = new Map<string, string | undefined>()
  /** Reports of deletions that a full disk would not take. */
  readonly #unstored = new Map<string, Pending<Payload>>()
  /** What the last round had no time for. It comes first in the next. */
  #unreached: string[] = []
  #hasNews = false

  constructor(store: Store, courier: Courier<Payload>, logger: Logger) {
    this.#store = store
    this.#courier = courier
    this.#collection = courier.collection
    this.#logger = logger
  }

  /** `intents` are by their messages' ids. */
  async around(intents: Map<string, Intent<Payload>>, change: () => Promise<void>): Promise<void> {
    const schedule = { attempts: 0, dueAt: Number.POSITIVE_INFINITY }
    const unstored = new Map<string, Pending<Payload>>()
    const store = async ([id, intent]: [string, Intent<Payload>]): Promise<void> => {
      const pending: Pending<Payload> = { ...intent, storedAt: Date.now(), touchedAt: Date.now() }
      this.#own.set(id, schedule)
      this.#senders.set(id, intent.sender)
      await this.#store.registry.put(this.#collection, id, pending).catch((error: unknown) => {
        if (!this.#courier.isOfDeletion?.(intent.payload) || !isDiskFull(error)) throw error
        unstored.set(id, pending)
      })
    }
    try {
      await forEachLimited(intents, 16, store)
      await change()
      for (const [id, pending] of unstored) await this.#keep(id, { ...pending, isConfirmed: true })
    } finally {
      schedule.dueAt = 0
      this.#hasNews ||= intents.size > 0
      if (this.#hasNews) this.#wakeup.wake()
    }
  }

  async deliverUntil(closing: AbortSignal): Promise<void> {
    while (!closing.aborted) {
      this.#hasNews = false
      await this.#round(closing).catch((error: unknown) => {
        this.#unreached = []
        if (!closing.aborted)
          this.#logger.error({ err: error }, `could not read the pending ${this.#courier.noun}s`)
      })
      if (!this.#hasNews && this.#unreached.length === 0) await this.#wakeup.wait(closing, 500)
    }
  }

  async #round(closing: AbortSignal): Promise<void> {
    const settled = [...this.#own].filter(([, { dueAt }]) => Number.isFinite(dueAt)).map(([id]) => id)
    const ids = new Set([...(await this.#store.registry.keys(this.#collection)), ...this.#unstored.keys()])
    for (const id of settled) if (!ids.has(id)) this.#own.delete(id)
    await this.#learnSenders(ids)
    const due = [...ids].filter((id) => (this.#own.get(id)?.dueAt ?? 0) <= Date.now())
    const endsAt = performance.now() + ROUND
    const turns = this.#inTurns(new Set([...this.#unreached.filter((id) => ids.has(id)), ...due]))
    this.#unreached = []
    await forEachLimited(turns, 8, async (id) => {
      if (closing.aborted || performance.now() > endsAt) return this.#unreached.push(id)
      await this.#deliver(id, closing).catch((error: unknown) => {
        if (!closing.aborted) this.#postpone(id, error)
      })
    })
  }

  /** Of messages from before a restart, and other nodes'. */
  async #learnSenders(ids: Set<string>): Promise<void> {
    for (const id of this.#senders.keys()) if (!ids.has(id) && !this.#own.has(id)) this.#senders.delete(id)
    const unknown = [...ids].filter((id) => !this.#senders.has(id))
    while (unknown.length > 0) {
      const some = unknown.splice(-READ_AT_ONCE)
      const found = await this.#store.registry.getMany<Pending<Payload>>(this.#collection, some)
      for (const id of some) this.#senders.set(id, found.get(id)?.sender)
    }
  }

  /** Each sender's first, then each one's second, and so on. */
  #inTurns(ids: Iterable<string>): string[] {
    const counts = new Map<string | undefined, number>()
    const turns: string[][] = []
    for (const id of ids) {
      const sender = this.#senders.get(id)
      const turn = counts.get(sender) ?? 0
      counts.set(sender, turn + 1)
      turns[turn] ??= []
      turns[turn].push(id)
    }
    return turns.flat()
  }

  async #deliver(id: string, closing: AbortSignal): Promise<void> {
    const { registry, isShared } = this.#store
    const stored = this.#unstored.get(id) ?? (await registry.get<Pending<Payload>>(this.#collection, id))
    if (!stored || (isShared && !this.#own.has(id) && Date.now() - stored.touchedAt < HEAD_START)) return
    const pending = stored.isConfirmed ? stored : await this.#confirm(id, stored)
    if (!pending || (isShared && !(await this.#claim(id)))) return
    try {
      await this.#courier.send(id, pending.payload, closing)
    } catch (error) {
      await this.#keep(id, { ...pending, touchedAt: Date.now(), claimedUntil: undefined })
      throw error
    }
    this.#unstored.delete(id)
    await registry.delete(this.#collection, id)
  }

  /** After an outage of the receiver, every node finds the message due. */
  async #claim(id: string): Promise<boolean> {
    let isOurs = false
    await this.#store.registry.update<Pending<Payload>>(this.#collection, id, (pending) => {
      isOurs = pending !== undefined && (pending.claimedUntil ?? 0) < Date.now()
      return pending && isOurs ? { ...pending, claimedUntil: Date.now() + CLAIM } : undefined
    })
    return isOurs
  }

  async #keep(id: string, pending: Pending<Payload>): Promise<void> {
    await this.#store.registry.put(this.#collection, id, pending).then(
      () => this.#unstored.delete(id),
      unlessFull(() => this.#unstored.set(id, pending)),
    )
  }

  async #confirm(id: string, pending: Pending<Payload>): Promise<Pending<Payload> | undefined> {
    if (pending.fileId === undefined) return pending
    const found = await this.#store.get(pending.fileId)
    const upload = found && found.createdAt === pending.fileCreatedAt && !found.retired ? found : undefined
    const payload = await this.#courier.confirm(pending.payload, upload)
    if (typeof payload === 'object') return { ...pending, payload, isConfirmed: true }
    if (!payload && Date.now() - pending.storedAt > ORPHAN_AGE)
      await this.#store.registry.delete(this.#collection, id)
    return undefined
  }

  #postpone(id: string, error: unknown): void {
    const attempts = (this.#own.get(id)?.attempts ?? 0) + 1
    const wait = Math.min(LONGEST_BACKOFF, 250 * 2 ** attempts) * (0.75 + Math.random() / 4)
    this.#own.set(id, { attempts, dueAt: Date.now() + wait })
    const reason = messageOf((error as Error).cause ?? error)
    const { noun } = this.#courier
    this.#logger.warn({ [`${noun}Id`]: id, attempts, reason }, `a ${noun} was not delivered; will try again`)
  }
}
