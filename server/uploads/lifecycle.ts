import { EventEmitter } from 'node:events'
import type { Quota } from '../../storage/quota.js'
import type { Lease, Store } from '../../storage/store.js'
import { isPart, NO_STEP_DUE, type Retired, type Upload, withChanges } from '../../storage/upload.js'
import type { Hooks } from '../hooks/hooks.js'
import type { HookRequest } from '../hooks/payload.js'
import type { InvitationRoom } from '../invitations/room.js'
import type { Metrics } from '../monitoring/metrics.js'
import type { Settings } from '../options.js'
import type { LonghaulEvents } from './events.js'
import { recordOf } from './record.js'

interface Dependencies {
  settings: Settings
  store: Store
  hooks: Hooks
  metrics: Metrics
  room: InvitationRoom
}

/** An upload's beginning and end, and who hears of each stage. `Finisher` has the stage between. */
export class Lifecycle {
  readonly events = new EventEmitter<LonghaulEvents>({ captureRejections: true })

  constructor(private readonly deps: Dependencies) {
    ;(this.events as EventEmitter).on('error', (error: unknown) => this.#listenerFailed(error))
  }

  /** False if the id is taken. */
  async create(draft: Upload, quotas: Quota[]): Promise<boolean> {
    const [sequence] = await this.deps.store.nextSequences(1)
    const upload = withChanges(draft, { sequence })
    const isNew = await this.deps.store.create(upload, quotas)
    if (isNew) this.tell('created', upload)
    return isNew
  }

  async terminate(lease: Lease, request?: HookRequest): Promise<void> {
    // Everybody was told when it was retired.
    if (lease.upload.retired) return lease.remove()
    await this.#end(lease.upload, request, () => lease.remove())
  }

  /** To all but history, this is the same as `terminate`. */
  retire(lease: Lease, retired: Retired, request?: HookRequest): Promise<void> {
    return this.#end(lease.upload, request, () => lease.update({ retired, ...NO_STEP_DUE }))
  }

  tell(event: Exclude<keyof LonghaulEvents, 'delivered'>, upload: Upload): void {
    if (isPart(upload) || upload.kind) return
    if (event !== 'progress') this.deps.metrics.files.add(event)
    // A file of a batch is finished as it is created, and one line says both.
    if (event !== 'progress' && !(event === 'created' && upload.sha256)) {
      const { id: fileId, size, owner, invitation, sha256, failure } = upload
      const level = event === 'failed' ? 'warn' : 'info'
      this.deps.settings.logger[level](
        {
          fileId,
          size,
          ...(invitation ? { linkId: invitation } : { owner }),
          sha256,
          reason: failure?.detail,
        },
        `upload ${event}`,
      )
    }
    this.emit(event, upload)
  }

  /** Tells the host program alone. */
  emit(event: keyof LonghaulEvents, upload: Upload, ...more: string[]): void {
    const events = this.events as EventEmitter
    try {
      if (events.listenerCount(event) > 0) events.emit(event, recordOf(upload, this.deps.settings), ...more)
    } catch (error) {
      this.#listenerFailed(error)
    }
  }

  async #end(upload: Upload, request: HookRequest | undefined, change: () => Promise<void>): Promise<void> {
    await this.deps.hooks.around('post-terminate', [upload], request, change)
    await this.deps.room.noteRemoved(upload)
    this.tell('terminated', upload)
  }

  #listenerFailed(error: unknown): void {
    this.deps.settings.logger.error({ err: error }, 'an event listener failed')
  }
}
