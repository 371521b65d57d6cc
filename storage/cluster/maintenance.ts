import { Wakeup } from '../../platform/concurrency.js'
import { stateOf } from '../upload.js'
import { assemble } from './assembly.js'
import { type Backend, ClusterLease } from './lease.js'
import type { RowLocks } from './row-locks.js'
import { dropOrphans, emptyTrash } from './trash.js'

const ROUND = 1000
const ORPHAN_ROUND = 60 * 60_000
const ASSEMBLING = { inAll: 4, ofOneSender: 3 }
const LONGEST_BACKOFF = 60 * 60_000

export type Report = (error: unknown, message: string) => void

/** The background work that nodes share: assembling finished files, and deleting what is no longer needed. */
export class Maintenance {
  readonly #backend: Backend
  readonly #rowLocks: RowLocks
  readonly #report: Report
  readonly #closing: AbortSignal
  readonly #failures = new Map<string, { count: number; retryAt: number }>()
  /** The sender of each file that is being assembled. */
  readonly #assembling = new Map<string, string>()
  #unassembled: { id: string; sender: string }[] = []
  #staleAt = 0

  constructor(backend: Backend, rowLocks: RowLocks, report: Report, closing: AbortSignal) {
    this.#backend = backend
    this.#rowLocks = rowLocks
    this.#report = report
    this.#closing = closing
  }

  async run(): Promise<void> {
    await Promise.all([
      ...Array.from({ length: ASSEMBLING.inAll }, () =>
        this.#repeat(ROUND, 'assemble a file', () => this.#assembleNext()),
      ),
      this.#repeat(ROUND, 'delete objects', () => emptyTrash(this.#backend, this.#closing)),
      this.#repeat(ORPHAN_ROUND, 'look for abandoned objects', () =>
        dropOrphans(this.#backend, this.#closing),
      ),
    ])
  }

  /** `work` returns true to go again without a pause. */
  async #repeat(interval: number, what: string, work: () => Promise<unknown>): Promise<void> {
    while (!this.#closing.aborted) {
      const hasMore = await work().catch((error: unknown) => {
        if (!this.#closing.aborted) this.#report(error, `could not ${what}; will try again`)
      })
      if (!hasMore) await new Wakeup().wait(this.#closing, interval)
    }
  }

  async #assembleNext(): Promise<boolean> {
    const startedAt = performance.now()
    // A long list is read again before it is used up, so that a newcomer does not wait for its end.
    if (this.#unassembled.length === 0 || startedAt > this.#staleAt) {
      this.#staleAt = startedAt + ROUND
      this.#unassembled = await this.#backend.records.unassembled()
      this.#staleAt += 20 * (performance.now() - startedAt)
    }
    for (;;) {
      const id = this.#takeNext()
      if (!id) return false
      if (await this.#assemble(id).finally(() => this.#assembling.delete(id))) return true
    }
  }

  #takeNext(): string | undefined {
    const busy = [...this.#assembling.values()]
    const index = this.#unassembled.findIndex(
      ({ id, sender }) =>
        !this.#assembling.has(id) &&
        (this.#failures.get(id)?.retryAt ?? 0) <= Date.now() &&
        busy.filter((other) => other === sender).length < ASSEMBLING.ofOneSender,
    )
    const [next] = index < 0 || this.#closing.aborted ? [] : this.#unassembled.splice(index, 1)
    if (next) this.#assembling.set(next.id, next.sender)
    return next?.id
  }

  /** False if somebody else has the file, or has asked for it. */
  async #assemble(id: string): Promise<boolean> {
    const rowLock = await this.#rowLocks.takeIfIdle(id)
    if (!rowLock) return false
    const lease = new ClusterLease(this.#backend, rowLock)
    try {
      if (stateOf(lease.upload) === 'ready' && !lease.upload.isAssembled) {
        await assemble(this.#backend.bucket, lease)
        const { failure } = lease.upload
        if (failure) this.#report(new Error(failure.detail), `the file ${id} is damaged`)
      }
      this.#failures.delete(id)
      return true
    } catch (error) {
      if (lease.signal.aborted) return false
      const count = this.#failures.get(id)?.count ?? 0
      this.#failures.set(id, {
        count: count + 1,
        retryAt: Date.now() + Math.min(LONGEST_BACKOFF, ROUND * 2 ** count),
      })
      throw error
    } finally {
      await lease.release()
    }
  }
}
