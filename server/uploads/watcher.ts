import { Wakeup } from '../../platform/concurrency.js'
import { noSuchFile } from '../../protocol/problems.js'
import type { Store } from '../../storage/store.js'
import type { Upload } from '../../storage/upload.js'

/** In a cluster a notification can be lost, so waiters look for themselves now and then. */
const RECHECK = 1000

/** Lets requests wait for an upload to change. */
export class UploadWatcher {
  readonly #longestWait: number
  readonly #waiting = new Map<string, { wakeup: Wakeup; waiters: number; changes: number }>()

  constructor(
    private readonly store: Store,
    idleTimeout: number,
    private readonly closing: AbortSignal,
  ) {
    // A wait must end well before its connection counts as idle.
    this.#longestWait = Math.min(10_000, idleTimeout / 2)
    store.watch(({ upload }) => {
      const waiting = this.#waiting.get(upload.id)
      if (!waiting) return
      waiting.changes++
      waiting.wakeup.wake()
    })
  }

  /** The upload once it satisfies `isEnough`, or as it stands after `timeout`. */
  async until(
    id: string,
    isEnough: (upload: Upload) => boolean,
    timeout: number = this.#longestWait,
  ): Promise<Upload> {
    const deadline = Date.now() + Math.min(timeout, this.#longestWait)
    const waiting = this.#waiting.get(id) ?? { wakeup: new Wakeup(), waiters: 0, changes: 0 }
    this.#waiting.set(id, waiting)
    waiting.waiters++
    try {
      for (;;) {
        const seen = waiting.changes
        const upload = await this.store.get(id)
        if (!upload || upload.retired) throw noSuchFile()
        const left = deadline - Date.now()
        if (isEnough(upload) || left <= 0 || this.closing.aborted) return upload
        if (waiting.changes === seen) await waiting.wakeup.wait(this.closing, Math.min(left, RECHECK))
      }
    } finally {
      if (--waiting.waiters === 0) this.#waiting.delete(id)
    }
  }
}
