import { Wakeup } from '../../platform/concurrency.js'
import { stateOf } from '../upload.js'
import { assemble } from './assembly.js'
import { type Backend, S3Lease } from './lease.js'
import type { RowLocks } from './row-locks.js'
import { dropOrphans, emptyTrash } from './trash.js'

const ROUND = 1000
const ORPHAN_ROUND = 60 * 60_000
const ASSEMBLING_AT_ONCE = 3
const LONGEST_BACKOFF = 60 * 60_000

export type Report = (error: unknown, message: string) => void

/** The background work that nodes share: assembling finished files, and deleting what is no longer needed. */
export class Maintenance {
  readonly #backend: Backend
  readonly #rowLocks: RowLocks
  readonly #report: Report
  readonly #closing: AbortSignal
  readonly #failures = new Map<string, { count: number; retryAt: number }>()
  #unassembled: string[] = []

  constructor(backend: Backend, rowLocks: RowLocks, report: Report, closing: AbortSignal) {
    this.#backend = backend
    this.#rowLocks = rowLocks
    this.#report = report
    this.#closing = closing
  }

  async run(): Promise<void> {
    await Promise.all([
      ...Array.from({ length: ASSEMBLING_AT_ONCE }, () =>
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
    if (this.#unassembled.length === 0) this.#unassembled = await this.#backend.records.unassembled()
    for (let id = this.#unassembled.pop(); id; id = this.#unassembled.pop()) {
      const { count = 0, retryAt = 0 } = this.#failures.get(id) ?? {}
      const rowLock = retryAt <= Date.now() && (await this.#rowLocks.takeIfIdle(id))
      if (!rowLock) continue
      const lease = new S3Lease(this.#backend, rowLock)
      try {
        if (stateOf(lease.upload) === 'ready' && !lease.upload.isAssembled) {
          await assemble(this.#backend.bucket, lease)
          const { failure } = lease.upload
          if (failure) this.#report(new Error(failure.detail), `the file ${id} is damaged`)
        }
        this.#failures.delete(id)
      } catch (error) {
        if (lease.signal.aborted) return false
        this.#failures.set(id, {
          count: count + 1,
          retryAt: Date.now() + Math.min(LONGEST_BACKOFF, ROUND * 2 ** count),
        })
        throw error
      } finally {
        await lease.release()
      }
      return true
    }
    return false
  }
}
