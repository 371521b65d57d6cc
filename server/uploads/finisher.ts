/**
 * How a whole upload becomes a finished file.
 *
 * A large upload is `verifying` once its last byte is on disk, and is then finished in the background. A small file, a batch
 * and a twin come whole, and are finished as they are created. All of them take the same way, in `#finish`:
 *
 * 1. The SHA-256 is compared with whatever the sender has declared.
 * 2. If the file is a copy of a damaged one, it takes that one's place in history.
 * 3. Each registered step notes in the record that it has work to do, and hooks and notices are stored.
 * 4. One write to the store makes the file `ready` or `failed`. A crash before it leaves the upload as it was.
 * 5. Listeners are told, and the steps start.
 */
import { createHash } from 'node:crypto'
import { forEachLimited } from '../../platform/concurrency.js'
import { RetryQueue } from '../../platform/retry-queue.js'
import { declaredSha256 } from '../../protocol/metadata.js'
import { isProblem, Problem } from '../../protocol/problems.js'
import { BLOCK_SIZE } from '../../protocol/wire.js'
import { contentOf } from '../../storage/content.js'
import { useLease } from '../../storage/locks.js'
import type { Quota } from '../../storage/quota.js'
import type { Lease, SharedContent, Store, WholeFile } from '../../storage/store.js'
import { isDamaged, type Moment, stateOf, type Upload, withChanges } from '../../storage/upload.js'
import { damagedOriginals } from '../damage/mending.js'
import { senderOf } from '../fairness/party.js'
import { type History, isOutOfRoom } from '../history/history.js'
import type { Timeline } from '../history/timeline.js'
import type { Hooks } from '../hooks/hooks.js'
import type { HookRequest } from '../hooks/payload.js'
import type { Submissions } from '../invitations/submissions.js'
import type { Settings } from '../options.js'
import type { Lifecycle } from './lifecycle.js'
import { findTwin } from './twins.js'

/** For work that can take minutes a file. */
export const FILE_QUEUE = { atOnce: 6, perLane: 4, longestWait: 60_000 }
/** Whoever frees some space should not have to wait for long. */
const WAIT_FOR_ROOM = 500

type Verdict = Pick<Upload, 'sha256' | 'failure'>

/** Work that follows the finishing of a file, such as delivery. A crash only delays it, provided that `hasStepDue` knows its flag. */
export interface FinishStep {
  /** What to add to the record of a file that is being finished. */
  flagsFor(upload: Upload): Partial<Upload> | undefined
  /** Starts the work, if the record says that it is due. It is called for any upload, any number of times. */
  start(upload: Upload, request?: HookRequest): void
  /** Whether the work is under way, or waits to be tried again. */
  isWorkingOn(id: string): boolean
}

interface Dependencies {
  settings: Settings
  store: Store
  hooks: Hooks
  closing: AbortSignal
  timeline: Timeline
  history: History
  submissions: Submissions
  lifecycle: Lifecycle
}

export class Finisher {
  readonly steps: FinishStep[] = []
  readonly #verifying: RetryQueue

  constructor(private readonly deps: Dependencies) {
    const onFailure = (fileId: string, err: unknown, count: number): number | undefined => {
      if (count === 1 || !isOutOfRoom(err))
        deps.settings.logger.error({ err, fileId }, 'could not finish an upload; will try again')
      return isOutOfRoom(err) ? WAIT_FOR_ROOM : undefined
    }
    this.#verifying = new RetryQueue(deps.closing, { ...FILE_QUEUE, onFailure })
    // An upload key can bring the id back.
    deps.store.watch(({ upload, removed }) => removed && this.#verifying.forget(upload.id))
  }

  /** What makes an upload that has just become whole its name's newest version. */
  async stamp(): Promise<Pick<Upload, 'sequence' | 'finishedAt'>> {
    const { sequence, time } = await this.deps.timeline.now()
    return { sequence, finishedAt: time }
  }

  /** Creates and finishes a file in one step. Undefined if the id is taken. */
  async createWhole(
    draft: Upload,
    quotas: Quota[],
    content: Buffer | SharedContent,
    sha256: string,
    request?: HookRequest,
  ): Promise<Upload | undefined> {
    const { store, lifecycle } = this.deps
    const verdict = await judge(draft, sha256, () => (Buffer.isBuffer(content) ? [content] : []))
    const upload = withChanges(draft, { ...verdict, ...(await this.stamp()) })
    const [stored] = await this.#finish([upload], request, async () => {
      if (!(await store.create(upload, quotas, content))) return []
      lifecycle.tell('created', draft)
      return [upload]
    })
    if (stored) this.queueRest(stored, request)
    return stored
  }

  /** The same for a batch. A file that fails its declared digest is left out, and returned by its id. */
  async createMany(
    files: (WholeFile & { sha256: string })[],
    quotas: Quota[],
    request?: HookRequest,
  ): Promise<Map<string, Problem>> {
    const { store, lifecycle, timeline } = this.deps
    const refused = new Map<string, Problem>()
    const accepted: WholeFile[] = []
    const moments = await timeline.next(files.length)
    for (const [index, { upload, content, sha256 }] of files.entries()) {
      const { failure } = await judge(upload, sha256, () => [content])
      const { sequence, time } = moments[index] as Moment
      if (failure) refused.set(upload.id, new Problem(failure.code, failure.detail))
      else accepted.push({ upload: withChanges(upload, { sha256, sequence, finishedAt: time }), content })
    }
    const uploads = accepted.map(({ upload }) => upload)
    const stored = await this.#finish(uploads, request, async () => {
      const areNew = await store.createMany(accepted, quotas)
      const fresh = uploads.filter((_, index) => areNew[index])
      for (const upload of fresh) lifecycle.tell('created', upload)
      return fresh
    })
    for (const upload of stored) this.queueRest(upload, request)
    return refused
  }

  /** Lets go of an upload. If it is whole, it is then verified in the background. */
  async release(lease: Lease, request?: HookRequest): Promise<void> {
    // Before its sender hears of it, so that whatever is sent next comes after it. If this fails, verifying tries again.
    await this.#stampIfWhole(lease).catch(() => {})
    await lease.release()
    if (stateOf(lease.upload) === 'verifying') this.verifyNow(lease.upload.id, request)
  }

  /** For an upload whose sender is waiting, and which therefore does not queue. */
  verifyNow(id: string, request?: HookRequest): void {
    void this.#verifying.runNow(id, () => this.#verify(id, request))
  }

  /** Queues whatever is still to be done for a whole upload. */
  queueRest(upload: Upload, request?: HookRequest): void {
    if (stateOf(upload) === 'verifying')
      this.#verifying.add(upload.id, senderOf(upload), () => this.#verify(upload.id, request))
    else for (const step of this.steps) step.start(upload, request)
  }

  isWorkingOn(id: string): boolean {
    return this.#verifying.has(id) || this.steps.some((step) => step.isWorkingOn(id))
  }

  /** Throws for an upload that stays `verifying` until somebody makes room. */
  checkNotStuck(upload: Upload): void {
    const error = this.#verifying.lastError(upload.id)
    if (stateOf(upload) === 'verifying' && isOutOfRoom(error)) throw error
  }

  /** The content of the owner's file with this SHA-256, for a new file to share. Undefined if there is none, or it cannot be shared. */
  async contentOfTwin({ id, owner, size }: Upload, sha256: string): Promise<SharedContent | undefined> {
    const { store, settings } = this.deps
    const found = (size ?? 0) >= BLOCK_SIZE ? await findTwin(store, owner, sha256, id) : undefined
    const twin = found?.size === size ? await store.acquireIfIdle(found.id) : undefined
    try {
      // A hook's receiver is told each file's path, and may well change the file there.
      return twin?.upload.sha256 === sha256 && !twin.upload.failure
        ? await twin.share?.(!settings.hooksHttp)
        : undefined
    } finally {
      await twin?.release()
    }
  }

  /** Completes the records of `uploads`, and has `save` store them. Returns those that it stored. */
  async #finish(
    uploads: Upload[],
    request: HookRequest | undefined,
    save: () => Promise<Upload[]>,
  ): Promise<Upload[]> {
    const { store, timeline, submissions, hooks, lifecycle } = this.deps
    const originals = await damagedOriginals(store, timeline, uploads)
    for (const upload of uploads) {
      const original = originals.get(upload.id)
      if (original) Object.assign(upload, { finishedAt: original.finishedAt })
      for (const step of this.steps) Object.assign(upload, step.flagsFor(upload))
    }
    let stored: Upload[] = []
    await submissions.aroundFinishing(uploads, () =>
      hooks.around('post-finish', uploads, request, async () => {
        stored = await save()
      }),
    )
    for (const upload of stored) lifecycle.tell(upload.failure ? 'failed' : 'finished', upload)
    const mended = stored.flatMap(({ id }) => originals.get(id) ?? [])
    // If this fails, the damaged file only stays as an older version.
    const drop = async (lease: Lease): Promise<unknown> =>
      isDamaged(lease.upload) && lifecycle.terminate(lease, request).catch(() => {})
    await forEachLimited(mended, 16, async ({ id }) => useLease(await store.acquireIfIdle(id), drop))
    return stored
  }

  /** It is safe to repeat: until its one change is stored, the upload stays `verifying` and the sweep comes back to it. */
  async #verify(id: string, request?: HookRequest): Promise<void> {
    const { store, history } = this.deps
    const held = await store.acquireIfIdle(id)
    try {
      await useLease(held, async (lease) => {
        if (stateOf(lease.upload) !== 'verifying') return
        await this.#stampIfWhole(lease)
        const verdict = await verdictOf(store, lease)
        const upload = withChanges(lease.upload, verdict)
        await this.#finish([upload], request, () => lease.update(upload).then(() => [lease.upload]))
        // Only room is lost if this fails.
        await this.#shareStorage(lease).catch(() => {})
      })
    } catch (error) {
      if (!isOutOfRoom(error) || !(await history.relieve().catch(() => false))) throw error
    }
    if (held && stateOf(held.upload) !== 'verifying') this.queueRest(held.upload, request)
  }

  async #stampIfWhole(lease: Lease): Promise<void> {
    const { finishedAt, inherited } = lease.upload
    if (stateOf(lease.upload) === 'verifying' && finishedAt === undefined && !inherited)
      await lease.update(await this.stamp())
  }

  async #shareStorage(lease: Lease): Promise<void> {
    const { upload } = lease
    const content =
      lease.replaceContent && upload.sha256 ? await this.contentOfTwin(upload, upload.sha256) : undefined
    if (content) await lease.replaceContent?.(content).finally(() => content.discard())
  }
}

async function verdictOf(store: Store, lease: Lease): Promise<Verdict> {
  try {
    const sha256 = await lease.digest()
    return await judge(lease.upload, sha256, () => contentOf(store, lease.upload, lease.signal))
  } catch (error) {
    if (!isProblem(error, 'upload_damaged')) throw error
    return { sha256: null, failure: { code: 'upload_damaged', detail: error.message } }
  }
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
