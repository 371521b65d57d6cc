import { Wakeup } from '../../platform/concurrency.js'
import { noSuchFile } from '../../protocol/problems.js'
import { type Turn, Turns } from '../turns.js'
import type { Bus } from './bus.js'
import type { Database } from './database.js'
import type { S3Upload } from './keys.js'
import { isOwnId } from './records.js'

const TERM = `interval '6 seconds'`
const RENEWAL = 2000
/** A holder that has not answered by now is taken for dead or frozen. */
const ANSWER_PATIENCE = 150
/** One that has answered gets this long to store what it has received. */
const YIELD_PATIENCE = 10_000

/** The right to change an upload. It is worth nothing once the row's epoch has moved on. */
export interface Hold {
  upload: S3Upload
  epoch: number
  signal: AbortSignal
  end(): Promise<void>
}

/**
 * One holder at a time for each upload, across nodes. Safety comes from the epoch, which every write
 * checks under the row's lock. Terms and messages only decide how long a newcomer waits before it takes over.
 */
export class Holds {
  readonly #database: Database
  readonly #bus: Bus
  readonly #turns = new Turns()
  readonly #held = new Set<string>()

  constructor(database: Database, bus: Bus) {
    this.#database = database
    this.#bus = bus
    bus.incoming.add((message) => {
      if (message.kind !== 'wanted' || !this.#turns.isTaken(message.id)) return
      bus.send({ kind: 'yielding', id: message.id })
      this.#turns.interrupt(message.id)
    })
  }

  async take(id: string): Promise<Hold> {
    const hold = await this.#inTurn(id, async (turn) => {
      const free = await this.#claim(id, turn, false)
      if (free) return free
      await this.#askToYield(id)
      return this.#claim(id, turn, true)
    })
    if (!hold) throw noSuchFile()
    return hold
  }

  async takeIfIdle(id: string): Promise<Hold | undefined> {
    return this.#turns.isTaken(id) ? undefined : this.#inTurn(id, (turn) => this.#claim(id, turn, false))
  }

  /** One statement renews all of this node's holds. */
  async renewUntil(closing: AbortSignal): Promise<void> {
    const text = `UPDATE longhaul_uploads SET held_until = now() + ${TERM} WHERE id IN
      (SELECT id FROM longhaul_uploads WHERE id = ANY($1) AND holder = $2 FOR UPDATE SKIP LOCKED)`
    while (!closing.aborted) {
      if (this.#held.size > 0)
        await this.#database.query(text, [[...this.#held], this.#bus.node]).catch(() => {})
      await new Wakeup().wait(closing, RENEWAL)
    }
  }

  /** Stops every holder on this node and waits for them. */
  close(): Promise<void> {
    return this.#turns.close()
  }

  async #inTurn(id: string, claim: (turn: Turn) => Promise<Hold | undefined>): Promise<Hold | undefined> {
    if (!isOwnId(id)) return undefined
    const turn = await this.#turns.take(id)
    let hold: Hold | undefined
    try {
      hold = await claim(turn)
      return hold
    } finally {
      if (!hold) turn.end()
    }
  }

  async #claim(id: string, turn: Turn, isForced: boolean): Promise<Hold | undefined> {
    const text = `UPDATE longhaul_uploads SET epoch = epoch + 1, holder = $2, held_until = now() + ${TERM}
      WHERE id = $1 AND ($3 OR holder IS NULL OR holder = $2 OR held_until < now()) RETURNING record, epoch, reserved`
    const [row] = await this.#database.query<{ record: S3Upload; epoch: number; reserved: number }>(text, [
      id,
      this.#bus.node,
      isForced,
    ])
    if (!row) return undefined
    this.#held.add(id)
    const { record, epoch, reserved } = row
    const end = async (): Promise<void> => {
      this.#held.delete(id)
      const release =
        'UPDATE longhaul_uploads SET holder = NULL, reserved = 0 WHERE id = $1 AND epoch = $2 AND holder = $3'
      // A hold that cannot be released runs out.
      await this.#database.query(release, [id, epoch, this.#bus.node]).catch(() => {})
      if (turn.signal.aborted) this.#bus.send({ kind: 'released', id })
      turn.end()
    }
    return { upload: { ...record, reserved: reserved || undefined }, epoch, signal: turn.signal, end }
  }

  async #askToYield(id: string): Promise<void> {
    const answered = new Wakeup()
    const heard = new Set<string>()
    const stopListening = this.#bus.incoming.add((message) => {
      if ((message.kind !== 'yielding' && message.kind !== 'released') || message.id !== id) return
      heard.add(message.kind)
      answered.wake()
    })
    this.#bus.send({ kind: 'wanted', id })
    await answered.wait(undefined, ANSWER_PATIENCE)
    if (heard.has('yielding') && !heard.has('released')) await answered.wait(undefined, YIELD_PATIENCE)
    stopListening()
  }
}
