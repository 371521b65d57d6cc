import { Wakeup } from '../../platform/concurrency.js'
import { RetryQueue } from '../../platform/retry-queue.js'
import { useLease } from '../locks.js'
import { stateOf } from '../upload.js'
import { assemble } from './assembly.js'
import { type Backend, ClusterLease } from './lease.js'
import type { RowLocks } from './row-locks.js'
import { dropOrphans, emptyTrash } from './trash.js'

const ROUND = 1000
const ORPHAN_ROUND = 60 * 60_000
const ASSEMBLING = { atOnce: 4, perLane: 3, longestWait: 60 * 60_000 }

export type Report = (error: unknown, message: string) => void

/** The background work that nodes share: assembling finished files, and deleting what is no longer needed. */
export class Maintenance {
  readonly #assembling: RetryQueue
  #hasWorked = false

  constructor(
    private readonly backend: Backend,
    private readonly rowLocks: RowLocks,
    private readonly report: Report,
    private readonly closing: AbortSignal,
  ) {
    const onFailure = (_id: string, error: unknown): undefined =>
      void report(error, 'could not assemble a file; will try again')
    this.#assembling = new RetryQueue(closing, { ...ASSEMBLING, onFailure })
  }

  async run(): Promise<void> {
    await Promise.all([
      this.#repeat(ROUND, 'look for files to assemble', () => this.#assembleDue()),
      this.#repeat(ROUND, 'delete objects', () => emptyTrash(this.backend, this.closing)),
      this.#repeat(ORPHAN_ROUND, 'look for abandoned objects', () => dropOrphans(this.backend, this.closing)),
    ])
    await this.#assembling.emptied()
  }

  /** `work` returns true to go again without a pause. */
  async #repeat(interval: number, what: string, work: () => Promise<unknown>): Promise<void> {
    while (!this.closing.aborted) {
      const hasMore = await work().catch((error: unknown) => {
        if (!this.closing.aborted) this.report(error, `could not ${what}; will try again`)
      })
      if (!hasMore) await new Wakeup().wait(this.closing, interval)
    }
  }

  async #assembleDue(): Promise<boolean> {
    const startedAt = performance.now()
    const due = await this.backend.records.unassembled()
    this.#hasWorked = false
    for (const { id, sender } of due) this.#assembling.add(id, sender, () => this.#assemble(id))
    // A long list is read again before it is used up, so that a newcomer does not wait for its end.
    await this.#assembling.emptied(Math.min(5 * ROUND, ROUND + 20 * (performance.now() - startedAt)))
    return this.#hasWorked
  }

  /** Does nothing if somebody else has the file, or asks for it. */
  async #assemble(id: string): Promise<void> {
    const rowLock = await this.rowLocks.takeIfIdle(id)
    await useLease(rowLock && new ClusterLease(this.backend, rowLock), async (lease) => {
      if (stateOf(lease.upload) !== 'ready' || lease.upload.isAssembled) return
      await assemble(this.backend.bucket, lease)
      this.#hasWorked = true
      const { failure } = lease.upload
      if (failure) this.report(new Error(failure.detail), `the file ${id} is damaged`)
    })
  }
}
