/**
 * Messages that must be delivered at least once. Each is stored before the change that it reports, and sent once that change
 * can be seen, so a crash between the two neither loses one nor invents one. It is deleted when its receiver has taken it.
 * In a cluster, the node that stored it tries first, and a node claims a message before it sends it.
 */
import { forEachLimited, Wakeup } from '../../platform/concurrency.js'
import { RetryQueue } from '../../platform/retry-queue.js'
import { isDiskFull, unlessFull } from '../../platform/system-error.js'
import { messageOf } from '../../protocol/text.js'
import type { Store } from '../../storage/store.js'
import type { Upload } from '../../storage/upload.js'
import type { Logger } from '../options.js'

const SENDING = { atOnce: 8, perLane: 8, longestWait: 5 * 60_000 }
/** After this long, an intent whose change never happened was left by a crash. */
const ORPHAN_AGE = 10 * 60_000
/** How long a server has its own messages to itself before the others in a cluster step in. */
const HEAD_START = 20_000
/** How long one attempt has a message to itself. */
const CLAIM = 20_000
const SWEEP_INTERVAL = 500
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

export class Outbox<Payload extends object> {
  readonly #collection: string
  readonly #queue: RetryQueue
  /** Every pending message that this server knows of. One is `storing` until its change has been made. */
  readonly #known = new Map<string, { sender: string; state: 'storing' | 'ours' | 'theirs' }>()
  /** Reports of deletions that a full disk would not take. */
  readonly #unstored = new Map<string, Pending<Payload>>()

  constructor(
    private readonly store: Store,
    private readonly courier: Courier<Payload>,
    private readonly logger: Logger,
    private readonly closing: AbortSignal,
  ) {
    this.#collection = courier.collection
    const onFailure = (id: string, error: unknown, attempts: number): undefined => {
      const { noun } = courier
      const reason = messageOf((error as Error).cause ?? error)
      logger.warn({ [`${noun}Id`]: id, attempts, reason }, `a ${noun} was not delivered; will try again`)
    }
    this.#queue = new RetryQueue(closing, { ...SENDING, onFailure })
  }

  /** `intents` are by their messages' ids. */
  async around(intents: Map<string, Intent<Payload>>, change: () => Promise<void>): Promise<void> {
    const unstored = new Map<string, Pending<Payload>>()
    const store = async ([id, intent]: [string, Intent<Payload>]): Promise<void> => {
      const pending: Pending<Payload> = { ...intent, storedAt: Date.now(), touchedAt: Date.now() }
      this.#known.set(id, { sender: intent.sender ?? '', state: 'storing' })
      await this.store.registry.put(this.#collection, id, pending).catch((error: unknown) => {
        if (!this.courier.isOfDeletion?.(intent.payload) || !isDiskFull(error)) throw error
        unstored.set(id, pending)
      })
    }
    try {
      await forEachLimited(intents, 16, store)
      await change()
      for (const [id, pending] of unstored) await this.#keep(id, { ...pending, isConfirmed: true })
    } finally {
      for (const [id, { sender = '' }] of intents) {
        this.#known.set(id, { sender, state: 'ours' })
        this.#queue.add(id, sender, () => this.#deliver(id))
      }
    }
  }

  async deliverUntilClosed(): Promise<void> {
    while (!this.closing.aborted) {
      const startedAt = performance.now()
      await this.#sweep().catch((error: unknown) => {
        if (!this.closing.aborted)
          this.logger.error({ err: error }, `could not read the pending ${this.courier.noun}s`)
      })
      await new Wakeup().wait(
        this.closing,
        Math.max(SWEEP_INTERVAL, Math.min(5000, 4 * (performance.now() - startedAt))),
      )
    }
    await this.#queue.emptied()
  }

  /** Finds the messages that have failed, that are from before a restart, or that another node has left. */
  async #sweep(): Promise<void> {
    const { registry } = this.store
    const before = [...this.#known].filter(([, { state }]) => state !== 'storing')
    const ids = new Set([...(await registry.keys(this.#collection)), ...this.#unstored.keys()])
    for (const [id, known] of before) {
      if (ids.has(id) || this.#known.get(id) !== known) continue
      this.#known.delete(id)
      this.#queue.forget(id)
    }
    for (const unknown = [...ids].filter((id) => !this.#known.has(id)); unknown.length > 0; ) {
      const some = unknown.splice(0, READ_AT_ONCE)
      const found = await registry.getMany<Pending<Payload>>(this.#collection, some)
      for (const id of some)
        if (!this.#known.has(id))
          this.#known.set(id, { sender: found.get(id)?.sender ?? '', state: 'theirs' })
    }
    for (const [id, { sender }] of this.#known) this.#queue.add(id, sender, () => this.#deliver(id))
  }

  async #deliver(id: string): Promise<void> {
    const known = this.#known.get(id)
    if (!known || known.state === 'storing') return
    const { registry, isShared } = this.store
    const stored = this.#unstored.get(id) ?? (await registry.get<Pending<Payload>>(this.#collection, id))
    if (!stored || (isShared && known.state === 'theirs' && Date.now() - stored.touchedAt < HEAD_START))
      return
    const pending = stored.isConfirmed ? stored : await this.#confirm(id, stored)
    if (!pending || (isShared && !(await this.#claim(id)))) return
    try {
      await this.courier.send(id, pending.payload, this.closing)
    } catch (error) {
      known.state = 'ours'
      await this.#keep(id, { ...pending, touchedAt: Date.now(), claimedUntil: undefined })
      throw error
    }
    this.#unstored.delete(id)
    await registry.delete(this.#collection, id)
  }

  /** After an outage of the receiver, every node finds the message due. */
  async #claim(id: string): Promise<boolean> {
    let isOurs = false
    await this.store.registry.update<Pending<Payload>>(this.#collection, id, (pending) => {
      isOurs = pending !== undefined && (pending.claimedUntil ?? 0) < Date.now()
      return pending && isOurs ? { ...pending, claimedUntil: Date.now() + CLAIM } : undefined
    })
    return isOurs
  }

  async #keep(id: string, pending: Pending<Payload>): Promise<void> {
    await this.store.registry.put(this.#collection, id, pending).then(
      () => this.#unstored.delete(id),
      unlessFull(() => this.#unstored.set(id, pending)),
    )
  }

  async #confirm(id: string, pending: Pending<Payload>): Promise<Pending<Payload> | undefined> {
    if (pending.fileId === undefined) return pending
    const found = await this.store.get(pending.fileId)
    const upload = found && found.createdAt === pending.fileCreatedAt && !found.retired ? found : undefined
    const payload = await this.courier.confirm(pending.payload, upload)
    if (typeof payload === 'object') return { ...pending, payload, isConfirmed: true }
    if (!payload && Date.now() - pending.storedAt > ORPHAN_AGE)
      await this.store.registry.delete(this.#collection, id)
    return undefined
  }
}
