import { createHash } from 'node:crypto'
import { EventEmitter } from 'node:events'
import { forEachLimited } from '../../platform/concurrency.js'
import { declaredSha256 } from '../../protocol/metadata.js'
import { isProblem, Problem } from '../../protocol/problems.js'
import { BLOCK_SIZE } from '../../protocol/wire.js'
import { contentOf } from '../../storage/content.js'
import type { Quota } from '../../storage/quota.js'
import type { Lease, Store, WholeFile } from '../../storage/store.js'
import {
  isDamaged,
  isPart,
  type Moment,
  type Retired,
  type Summary,
  stateOf,
  type Upload,
  withChanges,
} from '../../storage/upload.js'
import { damagedOriginals } from '../damage/mending.js'
import { Deliveries } from '../delivery/deliveries.js'
import type { DeliveryFolder } from '../delivery/folder.js'
import { type History, isOutOfRoom } from '../history/history.js'
import type { Timeline } from '../history/timeline.js'
import type { Hooks } from '../hooks/hooks.js'
import type { HookRequest } from '../hooks/payload.js'
import type { InvitationRoom } from '../invitations/room.js'
import type { Submissions } from '../invitations/submissions.js'
import type { Metrics } from '../monitoring/metrics.js'
import type { Settings } from '../options.js'
import type { LonghaulEvents } from './events.js'
import { recordOf } from './record.js'
import { findTwin } from './twins.js'

const LONGEST_BACKOFF = 60_000

type Verdict = Pick<Upload, 'sha256' | 'failure'>

interface Dependencies {
  settings: Settings
  store: Store
  hooks: Hooks
  metrics: Metrics
  closing: AbortSignal
  folder: DeliveryFolder | undefined
  timeline: Timeline
  history: History
  submissions: Submissions
  room: InvitationRoom
}

/** The stages of an upload's life, and who hears of each. */
export class Lifecycle {
  readonly events = new EventEmitter<LonghaulEvents>({ captureRejections: true })
  readonly deliveries: Deliveries
  readonly #settings: Settings
  readonly #store: Store
  readonly #hooks: Hooks
  readonly #metrics: Metrics
  readonly #timeline: Timeline
  readonly #history: History
  readonly #submissions: Submissions
  readonly #room: InvitationRoom
  readonly #failures = new Map<string, { count: number; retryAt: number; error?: unknown }>()

  constructor({
    settings,
    store,
    hooks,
    metrics,
    closing,
    folder,
    timeline,
    history,
    submissions,
    room,
  }: Dependencies) {
    const onDelivered = (upload: Upload, path: string): void => {
      if (!upload.kind) this.#emit(() => this.events.emit('delivered', recordOf(upload, settings), path))
    }
    this.deliveries = new Deliveries({ store, hooks, logger: settings.logger, closing, folder, onDelivered })
    this.#settings = settings
    this.#store = store
    this.#hooks = hooks
    this.#metrics = metrics
    this.#timeline = timeline
    this.#history = history
    this.#submissions = submissions
    this.#room = room
    ;(this.events as EventEmitter).on('error', (error: unknown) => this.#listenerFailed(error))
  }

  /** False if the id is taken. */
  async create(draft: Upload, quotas: Quota[]): Promise<boolean> {
    const [sequence] = await this.#store.nextSequences(1)
    const upload = withChanges(draft, { sequence })
    const isNew = await this.#store.create(upload, quotas)
    if (isNew) this.tell('created', upload)
    return isNew
  }

  /** What makes an upload that has just become whole its name's newest version. */
  async stampWhole(): Promise<Pick<Upload, 'sequence' | 'finishedAt'>> {
    const { sequence, time } = await this.#timeline.now()
    return { sequence, finishedAt: time }
  }

  /** Creates and finishes a small file in one step. Undefined if the id is taken. */
  async createWhole(
    upload: Upload,
    quotas: Quota[],
    content: Buffer,
    sha256: string,
    request?: HookRequest,
  ): Promise<Upload | undefined> {
    const judged = { ...upload, ...(await judge(upload, sha256, () => [content])) }
    const original = (await damagedOriginals(this.#store, this.#timeline, [judged])).get(upload.id)
    const finished = {
      ...judged,
      ...this.deliveries.dueFlagFor(judged),
      ...(await this.stampWhole()),
      ...inPlaceOf(original),
    }
    let isNew = false
    await this.#finishing([finished], request, async () => {
      isNew = await this.#store.create(finished, quotas, content)
    })
    if (!isNew) return undefined
    this.tell('created', upload)
    this.tell(finished.failure ? 'failed' : 'finished', finished)
    this.deliveries.add(finished, request)
    await this.#dropMended(original, request)
    return finished
  }

  /** The same for a batch. A file that fails its declared digest is left out, and returned by its id. */
  async createMany(
    files: (WholeFile & { sha256: string })[],
    quotas: Quota[],
    request?: HookRequest,
  ): Promise<Map<string, Problem>> {
    const refused = new Map<string, Problem>()
    const finished: WholeFile[] = []
    const moments = await this.#timeline.next(files.length)
    for (const [index, { upload, content, sha256 }] of files.entries()) {
      const { failure } = await judge(upload, sha256, () => [content])
      if (failure) refused.set(upload.id, new Problem(failure.code, failure.detail))
      else {
        const { sequence, time } = moments[index] as Moment
        const ready = withChanges(upload, { sha256, sequence, finishedAt: time })
        finished.push({ upload: Object.assign(ready, this.deliveries.dueFlagFor(ready)), content })
      }
    }
    const uploads = finished.map(({ upload }) => upload)
    const originals = await damagedOriginals(this.#store, this.#timeline, uploads)
    for (const upload of uploads) Object.assign(upload, inPlaceOf(originals.get(upload.id)))
    let areNew: boolean[] = []
    await this.#finishing(uploads, request, async () => {
      areNew = await this.#store.createMany(finished, quotas)
    })
    for (const upload of uploads.filter((_, index) => areNew[index])) {
      this.tell('created', upload)
      this.tell('finished', upload)
      this.deliveries.add(upload, request)
    }
    const mended = uploads.flatMap(({ id }, index) => (areNew[index] && originals.get(id)) || [])
    await forEachLimited(mended, 16, (original) => this.#dropMended(original, request))
    return refused
  }

  /** Lets go of an upload. If it is whole, it is then verified in the background. */
  async release(lease: Lease, request?: HookRequest): Promise<void> {
    // Before its sender hears of it, so that whatever is sent next comes after it. If this fails, `finish` tries again.
    await this.#stampIfWhole(lease).catch(() => {})
    await lease.release()
    if (stateOf(lease.upload) === 'verifying') void this.finish(lease.upload.id, request)
  }

  /**
   * Takes a whole upload to `ready` or `failed`. It never throws and is safe to repeat: until its one
   * stored change is made, the upload stays `verifying` and the sweep comes back to it.
   */
  async finish(id: string, request?: HookRequest): Promise<void> {
    const failures = this.#failures.get(id) ?? { count: 0, retryAt: 0 }
    if (Date.now() < failures.retryAt) return
    let lease: Lease | undefined
    try {
      lease = await this.#store.acquireIfIdle(id)
      if (!lease) return
      this.#failures.delete(id)
      if (stateOf(lease.upload) === 'verifying') await this.#verify(lease, request)
    } catch (error) {
      if (lease?.signal.aborted) return
      if (isOutOfRoom(error) && (await this.#history.relieve().catch(() => false))) return
      // Whoever frees some space should not have to wait for long.
      const wait = isOutOfRoom(error) ? 500 : Math.min(LONGEST_BACKOFF, 500 * 2 ** failures.count)
      this.#failures.set(id, { count: failures.count + 1, retryAt: Date.now() + wait, error })
      if (failures.count === 0 || !isOutOfRoom(error))
        this.#settings.logger.error({ err: error, fileId: id }, 'could not finish an upload; will try again')
    } finally {
      await lease?.release()
    }
    if (lease) this.deliveries.add(lease.upload, request)
  }

  /** Throws for an upload that stays `verifying` until somebody makes room. */
  checkNotStuck(upload: Upload): void {
    const { error } = this.#failures.get(upload.id) ?? {}
    if (stateOf(upload) === 'verifying' && isOutOfRoom(error)) throw error
  }

  async terminate(lease: Lease, request?: HookRequest): Promise<void> {
    // Everybody was told when it was retired.
    if (lease.upload.retired) return lease.remove()
    await this.#end(lease.upload, request, () => lease.remove())
  }

  /** To all but history, this is the same as `terminate`. */
  retire(lease: Lease, retired: Retired, request?: HookRequest): Promise<void> {
    return this.#end(lease.upload, request, () => lease.update({ retired, isUndelivered: undefined }))
  }

  tell(event: Exclude<keyof LonghaulEvents, 'delivered'>, upload: Upload): void {
    if (isPart(upload) || upload.kind) return
    if (event !== 'progress') {
      this.#metrics.files.add(event)
      const { id: fileId, size, owner, invitation, sha256, failure } = upload
      const level = event === 'failed' ? 'warn' : 'info'
      this.#settings.logger[level](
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
    if (this.events.listenerCount(event) > 0)
      this.#emit(() => this.events.emit(event, recordOf(upload, this.#settings)))
  }

  /** Makes the `change` that finishes `uploads`, and sees to it that their hooks and notices follow. */
  #finishing(
    uploads: Upload[],
    request: HookRequest | undefined,
    change: () => Promise<void>,
  ): Promise<void> {
    return this.#submissions.aroundFinishing(uploads, () =>
      this.#hooks.around('post-finish', uploads, request, change),
    )
  }

  async #end(upload: Upload, request: HookRequest | undefined, change: () => Promise<void>): Promise<void> {
    await this.#hooks.around('post-terminate', [upload], request, change)
    await this.#room.noteRemoved(upload)
    this.#failures.delete(upload.id)
    this.tell('terminated', upload)
  }

  async #stampIfWhole(lease: Lease): Promise<void> {
    const { finishedAt, inherited } = lease.upload
    if (stateOf(lease.upload) === 'verifying' && finishedAt === undefined && !inherited)
      await lease.update(await this.stampWhole())
  }

  /** If this fails, the damaged file only stays as an older version. */
  async #dropMended(original: Summary | undefined, request: HookRequest | undefined): Promise<void> {
    const lease = original && (await this.#store.acquireIfIdle(original.id))
    if (!lease) return
    if (isDamaged(lease.upload)) await this.terminate(lease, request).catch(() => {})
    await lease.release()
  }

  #emit(emit: () => unknown): void {
    try {
      emit()
    } catch (error) {
      this.#listenerFailed(error)
    }
  }

  async #verify(lease: Lease, request?: HookRequest): Promise<void> {
    await this.#stampIfWhole(lease)
    const verdict = await lease.digest().then(
      (sha256) => judge(lease.upload, sha256, () => contentOf(this.#store, lease.upload, lease.signal)),
      (error: unknown): Verdict => {
        if (!isProblem(error, 'upload_damaged')) throw error
        return { sha256: null, failure: { code: 'upload_damaged', detail: error.message } }
      },
    )
    const judged = { ...lease.upload, ...verdict }
    const original = (await damagedOriginals(this.#store, this.#timeline, [judged])).get(judged.id)
    const changes = { ...verdict, ...this.deliveries.dueFlagFor(judged), ...inPlaceOf(original) }
    await this.#finishing([{ ...lease.upload, ...changes }], request, () => lease.update(changes))
    this.tell(verdict.failure ? 'failed' : 'finished', lease.upload)
    await this.#dropMended(original, request)
    // Only room is lost if this fails.
    await this.#shareStorage(lease).catch(() => {})
  }

  async #shareStorage(lease: Lease): Promise<void> {
    const { id, owner, sha256, offset } = lease.upload
    if (!lease.shareWith || !sha256 || offset < BLOCK_SIZE) return
    const found = await findTwin(this.#store, owner, sha256, id)
    const twin = found && (await this.#store.acquireIfIdle(found.id))
    try {
      // A hook's receiver is told each file's path, and may well change the file there.
      if (twin?.upload.sha256 === sha256) await lease.shareWith(twin, !this.#settings.hooksHttp)
    } finally {
      await twin?.release()
    }
  }

  #listenerFailed(error: unknown): void {
    this.#settings.logger.error({ err: error }, 'an event listener failed')
  }
}

/** A file that mends a damaged one has stood since that one was finished. */
function inPlaceOf(original: Summary | undefined): Pick<Upload, 'finishedAt'> | undefined {
  return original && { finishedAt: original.finishedAt }
}

/** `content` is read only for a declared digest other than the SHA-256. */
async function judge(
  upload: Upload,
  sha256: string,
  content: () => Iterable<Buffer> | AsyncIterable<Buffer>,
): Promise<Verdict> {
  const mismatch = (name: string, actual: string, declared: string): Verdict => {
    const detail = `The file's ${name} is ${actual}, but ${declared} was declared. Delete it and send it again.`
    return { sha256: null, failure: { code: 'digest_mismatch', detail } }
  }
  const declared = declaredSha256(upload.metadata)
  if (declared && declared !== sha256 && !upload.inherited) return mismatch('SHA-256', sha256, declared)
  for (const [algorithm, expected] of Object.entries(upload.digests ?? {})) {
    const hash = createHash(algorithm)
    for await (const chunk of content()) hash.update(chunk)
    const actual = hash.digest('hex')
    if (actual !== expected) return mismatch(algorithm, actual, expected)
  }
  return { sha256 }
}
