import { randomUUID } from 'node:crypto'
import pg from 'pg'
import { Wakeup } from '../../platform/concurrency.js'
import type { ActiveTransfer, Change } from '../store.js'
import { Watchers } from '../watchers.js'
import { connectionTo } from './database.js'

const CHANNEL = 'longhaul'
/** PostgreSQL takes less than 8000 bytes in a notification. */
const LONGEST_MESSAGE = 7800
const MOST_UNSENT = 10_000
const RECONNECT = 250
/** A connection that only listens would never find out that it has gone silent. */
const PING = 5000

export type Message =
  | { kind: 'change'; change: Change }
  /** A change whose record is too long to send. */
  | { kind: 'changed'; id: string }
  | { kind: 'transfers'; transfers: ActiveTransfer[] }
  /** For the holder of an upload's window. */
  | { kind: 'nudge'; id: string; isAwaited: boolean }
  /** A node wants an upload; its holder answers that it is letting go, and then that it has. */
  | { kind: 'wanted' | 'yielding' | 'released'; id: string }

export function fits(message: Message): boolean {
  return Buffer.byteLength(JSON.stringify(message)) <= LONGEST_MESSAGE
}

/** Messages to the other nodes, over LISTEN and NOTIFY. They may be lost, so they only ever save time. */
export class Bus {
  readonly node: string = randomUUID()
  readonly incoming = new Watchers<Message>()
  readonly #wakeup = new Wakeup()
  readonly #unsent: string[] = []

  constructor(private readonly url: string) {}

  send(message: Message): void {
    if (this.#unsent.length < MOST_UNSENT) this.#unsent.push(JSON.stringify({ from: this.node, message }))
    this.#wakeup.wake()
  }

  async runUntil(closing: AbortSignal): Promise<void> {
    while (!closing.aborted) {
      const client = new pg.Client(connectionTo(this.url))
      client
        .on('error', () => this.#wakeup.wake())
        .on('notification', ({ payload }) => this.#receive(payload))
      try {
        await client.connect()
        // A notification is not worth waiting for a standby.
        await client.query(`SET synchronous_commit = local; LISTEN ${CHANNEL}`)
        await this.#sendUntil(client, closing)
      } catch {
        // Requests report a database that is away. What could not be sent is stale by its return.
        this.#unsent.length = 0
        await new Wakeup().wait(closing, RECONNECT)
      }
      client.end().catch(() => {})
    }
  }

  async #sendUntil(client: pg.Client, closing: AbortSignal): Promise<void> {
    while (!closing.aborted || this.#unsent.length > 0) {
      if (this.#unsent.length === 0) await this.#wakeup.wait(closing, PING)
      await client.query(`SELECT pg_notify('${CHANNEL}', unnest($1::text[]))`, [this.#unsent.splice(0)])
    }
  }

  #receive(payload = ''): void {
    try {
      const { from, message } = JSON.parse(payload)
      if (from !== this.node) this.incoming.tell(message)
    } catch {
      // Anybody with access to the database can notify on the channel.
    }
  }
}
