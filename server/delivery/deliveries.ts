/** Puts finished files under their own names. A file's record says that this is due, so a crash only delays it. */
import type { Lease, Store } from '../../storage/store.js'
import { stateOf, type Upload } from '../../storage/upload.js'
import type { Hooks } from '../hooks/hooks.js'
import type { HookRequest } from '../hooks/payload.js'
import type { Logger } from '../options.js'
import { Backlog } from '../uploads/backlog.js'
import type { DeliveryFolder } from './folder.js'

const LONGEST_BACKOFF = 60_000

interface Dependencies {
  store: Store
  hooks: Hooks
  logger: Logger
  closing: AbortSignal
  /** Undefined if this server delivers nothing. */
  folder: DeliveryFolder | undefined
  onDelivered(upload: Upload, path: string): void
}

export class Deliveries {
  readonly #deps: Dependencies
  readonly #backlog: Backlog
  readonly #failures = new Map<string, { count: number; retryAt: number }>()

  constructor(deps: Dependencies) {
    this.#deps = deps
    this.#backlog = new Backlog(deps.closing)
  }

  /** What to add to the record of an upload as it is finished. A symbolic link is never made: it could lead anywhere. */
  dueFlagFor(upload: Upload): Pick<Upload, 'isUndelivered'> {
    const isDue =
      this.#deps.folder && stateOf(upload) === 'ready' && upload.kind !== 'link' && !upload.inherited
    return isDue ? { isUndelivered: true } : {}
  }

  has(id: string): boolean {
    return this.#backlog.has(id)
  }

  add(upload: Upload, request?: HookRequest): void {
    const { id, isUndelivered } = upload
    // In a cluster another node may have the folder. Alone, the server was restarted without it, and lets the file go.
    if (!isUndelivered || (!this.#deps.folder && this.#deps.store.isShared)) return
    if (Date.now() >= (this.#failures.get(id)?.retryAt ?? 0))
      this.#backlog.add(upload, () => this.#attempt(id, request))
  }

  async #attempt(id: string, request: HookRequest | undefined): Promise<void> {
    const { store, logger } = this.#deps
    let lease: Lease | undefined
    try {
      lease = await store.acquireIfIdle(id)
      if (lease?.upload.isUndelivered) await this.#deliver(lease, request)
      this.#failures.delete(id)
    } catch (error) {
      if (lease?.signal.aborted) return
      const count = (this.#failures.get(id)?.count ?? 0) + 1
      this.#failures.set(id, { count, retryAt: Date.now() + Math.min(LONGEST_BACKOFF, 250 * 2 ** count) })
      logger.error({ err: error, fileId: id }, 'could not deliver a file; will try again')
    } finally {
      await lease?.release().catch(() => {})
    }
  }

  async #deliver(lease: Lease, request: HookRequest | undefined): Promise<void> {
    const { hooks, folder, onDelivered, logger } = this.#deps
    if (!folder)
      logger.warn(
        { fileId: lease.upload.id },
        'a file that was due is not delivered, since there is no folder to deliver to',
      )
    const path = lease.upload.failure ? undefined : await folder?.place(lease.upload, lease.signal)
    const change = (): Promise<void> => lease.update({ isUndelivered: undefined })
    await hooks.around('post-finish', [{ ...lease.upload, isUndelivered: undefined }], request, change, path)
    if (path) onDelivered(lease.upload, path)
  }
}
