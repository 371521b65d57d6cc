import { Wakeup } from '../../platform/concurrency.js'
import { noSuchFile } from '../../protocol/problems.js'
import { type UploadLock, UploadLocks } from '../locks.js'
import type { Bus } from './bus.js'
import type { Database } from './database.js'
import type { ClusterUpload } from './keys.js'
import { isOwnId } from './records.js'

const TERM = `interval '6 seconds'`
const RENEWAL = 2000
/** A holder that has not answered by now is taken for dead or frozen. */
const ANSWER_TIMEOUT = 150
/** One that has answered gets this long to store what it has received. */
const YIELD_TIMEOUT = 10_000

/** The right to change an upload. It is worth nothing once the row's epoch has moved on. */
export interface RowLock {
  upload: ClusterUpload
  epoch: number
  signal: AbortSignal
  end(): Promise<void>
}

/**
 * One holder at a time for each upload, across nodes. Safety comes from the epoch, which every write
 * checks under the row's lock. Terms and messages only decide how long a newcomer waits before it takes over.
 */
export class RowLocks {
  readonly #locks = new UploadLocks()
  readonly #held = new Set<string>()

  constructor(
    private readonly database: Database,
    private readonly bus: Bus,
  ) {
    bus.incoming.add((message) => {
      if (message.kind !== 'wanted' || !this.#locks.isTaken(message.id)) return
      bus.send({ kind: 'yielding', id: message.id })
      this.#locks.interrupt(message.id)
    })
  }

  async take(id: string): Promise<RowLock> {
    const rowLock = await this.#withLocalLock(id, async (lock) => {
      const free = await this.#claim(id, lock, false)
      if (free) return free
      await this.#askToYield(id)
      return this.#claim(id, lock, true)
    })
    if (!rowLock) throw noSuchFile()
    return rowLock
  }

  async takeIfIdle(id: string): Promise<RowLock | undefined> {
    return this.#locks.isTaken(id)
      ? undefined
      : this.#withLocalLock(id, (lock) => this.#claim(id, lock, false))
  }

  /** One statement renews all of this node's row locks. */
  async renewUntil(closing: AbortSignal): Promise<void> {
    const text = `UPDATE longhaul_uploads SET held_until = now() + ${TERM} WHERE id IN
      (SELECT id FROM longhaul_uploads WHERE id = ANY($1) AND holder = $2 FOR UPDATE SKIP LOCKED)`
    while (!closing.aborted) {
      if (this.#held.size > 0)
        await this.database.query(text, [[...this.#held], this.bus.node]).catch(() => {})
      await new Wakeup().wait(closing, RENEWAL)
    }
  }

  /** Stops every holder on this node and waits for them. */
  close(): Promise<void> {
    return this.#locks.close()
  }

  async #withLocalLock(
    id: string,
    claim: (lock: UploadLock) => Promise<RowLock | undefined>,
  ): Promise<RowLock | undefined> {
    if (!isOwnId(id)) return undefined
    const lock = await this.#locks.take(id)
    let rowLock: RowLock | undefined
    try {
      rowLock = await claim(lock)
      return rowLock
    } finally {
      if (!rowLock) lock.end()
    }
  }

  async #claim(id: string, lock: UploadLock, isForced: boolean): Promise<RowLock | undefined> {
    const text = `UPDATE longhaul_uploads SET epoch = epoch + 1, holder = $2, held_until = now() + ${TERM}
      WHERE id = $1 AND ($3 OR holder IS NULL OR holder = $2 OR held_until < now()) RETURNING record, epoch, reserved`
    const [row] = await this.database.query<{ record: ClusterUpload; epoch: number; reserved: number }>(
      text,
      [id, this.bus.node, isForced],
    )
    if (!row) return undefined
    this.#held.add(id)
    const { record, epoch, reserved } = row
    const end = async (): Promise<void> => {
      this.#held.delete(id)
      const release =
        'UPDATE longhaul_uploads SET holder = NULL, reserved = 0 WHERE id = $1 AND epoch = $2 AND holder = $3'
      // A lock that cannot be released expires.
      await this.database.query(release, [id, epoch, this.bus.node]).catch(() => {})
      if (lock.signal.aborted) this.bus.send({ kind: 'released', id })
      lock.end()
    }
    return { upload: { ...record, reserved: reserved || undefined }, epoch, signal: lock.signal, end }
  }

  async #askToYield(id: string): Promise<void> {
    const answered = new Wakeup()
    const heard = new Set<string>()
    const stopListening = this.bus.incoming.add((message) => {
      if ((message.kind !== 'yielding' && message.kind !== 'released') || message.id !== id) return
      heard.add(message.kind)
      answered.wake()
    })
    this.bus.send({ kind: 'wanted', id })
    await answered.wait(undefined, ANSWER_TIMEOUT)
    if (heard.has('yielding') && !heard.has('released')) await answered.wait(undefined, YIELD_TIMEOUT)
    stopListening()
  }
}
