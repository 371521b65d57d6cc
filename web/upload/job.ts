/** What was chosen together, from then until it is all proven. */

import { announceSubmission, finishSubmission, whileAnnounced } from '../../client/api/handover.js'
import { fetchRecord } from '../../client/api/requests.js'
import type { Call } from '../../client/http/call.js'
import { forEachLimited } from '../../platform/concurrency.js'
import { PageCall, ROOT } from '../api.js'
import { explain, hasCode } from '../call.js'
import { Attempt } from './attempt.js'
import { type Activity, type Item, isFolder, isSendable, type Outcome, type Picked, rootsOf } from './item.js'
import { pairUp } from './matching.js'
import type { Memory, SavedJob } from './memory.js'
import { abandon } from './send-file.js'

/** `orphaned` needs files that the browser no longer has, as after a reload. `refused` was stopped by the server. */
export type Stage = 'running' | 'paused' | 'refused' | 'orphaned' | 'failed' | 'done' | 'cancelled'

export interface Tally {
  files: number
  done: number
  size: number
  position: number
  failed: Item[]
  /** Neither delivered nor failed. */
  left: Item[]
}

type Sender = { from?: string; message?: string }

export interface Surroundings {
  memory: Memory
  /** Whose earlier files may be looked at. Undefined for a sender who sees none. */
  user: string | null | undefined
  /** What other jobs have delivered under an item's name. Through an invitation this is the only way to know of it. */
  deliveredBefore(job: Job): (item: Item) => Item['like']
  /** Through an invitation: what the sender has typed of themselves so far. */
  sender?(): Sender
  onStage(job: Job): void
}

export class Job {
  readonly id: string
  readonly createdAt: number
  readonly items: Item[]
  readonly into: string
  readonly submission: string | undefined
  isFinished: boolean
  isDismissed: boolean
  handles: FileSystemHandle[] = []
  refusal: string | undefined
  /** False if a reload would forget it. */
  isKept = true
  readonly #around: Surroundings
  readonly #places: Map<Item, number>
  #run: Attempt | undefined
  #isCancelled: boolean
  #hasBegun: boolean
  /** What its sender had typed when it last ran. */
  #said: Sender | undefined

  constructor(saved: SavedJob, around: Surroundings) {
    const { id, createdAt, items, into = '', isCancelled = false, hasBegun = false } = saved
    for (const item of items) item.into = into
    this.into = into
    this.submission = saved.submission
    this.isFinished = saved.isFinished ?? false
    this.isDismissed = saved.isDismissed ?? false
    this.id = id
    this.createdAt = createdAt
    this.items = items
    this.#isCancelled = isCancelled
    this.#hasBegun = hasBegun
    this.#around = around
    this.#places = new Map(items.map((item, index) => [item, index]))
  }

  get stage(): Stage {
    if (this.#run) return 'running'
    const open = this.items.filter(({ sha256 }) => !sha256)
    if (open.length === 0) return 'done'
    if (this.#isCancelled) return 'cancelled'
    if (this.refusal) return 'refused'
    if (
      open.some((item) => !item.failure && !item.file && !isFolder(item)) &&
      !open.some(({ failure, file }) => !failure && file)
    )
      return 'orphaned'
    return open.some(({ failure }) => !failure) ? 'paused' : 'failed'
  }

  /** The folders on the server that it fills. */
  get folders(): string[] {
    return rootsOf(this.items).flatMap((root) => (root.endsWith('/') ? this.into + root : []))
  }

  get isRunning(): boolean {
    return this.#run !== undefined
  }

  get activities(): Activity[] {
    return [...(this.#run?.activities ?? [])]
  }

  get wantsEveryConnection(): boolean {
    return this.#run?.wantsEveryConnection ?? false
  }

  get failure(): PageCall['trouble']['failure'] {
    return this.#run?.call.trouble.failure
  }

  tally(): Tally {
    const tally: Tally = { files: 0, done: 0, size: 0, position: 0, failed: [], left: [] }
    for (const item of this.items) {
      if (item.failure) tally.failed.push(item)
      else if (!item.sha256) tally.left.push(item)
      if (isFolder(item)) continue
      tally.files++
      tally.done += item.sha256 ? 1 : 0
      tally.size += item.size
      tally.position += item.sha256 ? item.size : (item.position ?? 0)
    }
    for (const { position, item } of this.activities)
      if (!item?.sha256) tally.position += position - (item?.position ?? 0)
    return tally
  }

  async start(): Promise<void> {
    this.#run?.stop()
    const run = new Attempt((changes) => this.#record(changes), this.submission)
    this.#run = run
    this.refusal = undefined
    this.#around.memory.tell({ id: this.id, what: 'taken' })
    this.#around.onStage(this)
    try {
      await (this.#around.sender
        ? this.#submit(run)
        : whileAnnounced(run.call, ROOT, this.folders, () => this.#send(run)))
    } catch (error) {
      run.refusal = error
    }
    if (this.#run !== run) return
    this.refusal = run.refusal === undefined ? undefined : explain(run.refusal)
    this.pause()
  }

  pause(): void {
    if (!this.#run) return
    this.#run.stop()
    this.#run = undefined
    this.#around.onStage(this)
  }

  retry(): void {
    for (const item of this.items) {
      if (!item.failure || !isSendable(item)) continue
      if (item.isMismatched) this.#startOver(item)
      item.failure = undefined
    }
    void this.start()
  }

  /** What was delivered stays. */
  async cancel(): Promise<void> {
    this.#isCancelled = true
    this.pause()
    for (const item of this.items) item.scan?.stop()
    await this.#around.memory.mark(this.id, 'isCancelled')
    this.#around.memory.tell({ id: this.id, what: 'taken' })
    await forEachLimited(
      this.items.filter(({ id, sha256 }) => id && !sha256),
      2,
      ({ id }) => abandon(id as string),
    )
  }

  /** Takes from `picked` what belongs to this job, and returns the rest. `isMeant` if it was chosen for this job. */
  take(picked: Picked[], isMeant: boolean): Picked[] {
    const pairs = this.#isCancelled ? new Map<Item, Picked>() : pairUp(this.items, picked, isMeant)
    if (![...pairs.keys()].some((item) => !item.sha256 && !isFolder(item))) return picked
    this.pause()
    const changed: [Item, Outcome][] = []
    for (const [item, one] of pairs) {
      if (!one.file) continue
      const { id, sha256 } = item
      const mayHaveChanged = item.size !== one.size || item.modified !== one.modified
      if (mayHaveChanged) {
        item.scan?.stop()
        item.scan = undefined
        if (id && sha256) item.like = { id, sha256 }
        if (sha256 || item.size !== one.size) this.#startOver(item)
        changed.push([item, item])
      }
      // An unfinished upload keeps the date of the file that it began with.
      Object.assign(item, {
        ...one,
        modified: item.id ? item.modified : one.modified,
        mayHaveChanged,
        failure: undefined,
      })
    }
    void this.#record(changed)
    const taken = new Set(pairs.values())
    return picked.filter((one) => !taken.has(one))
  }

  /** Tells the server what the job is, and who its sender says that they are. Once it rests, new words may be meant for the next job, and only fill gaps. */
  async announce(call: Call = new PageCall(undefined, undefined, this.submission)): Promise<void> {
    const { files, size } = this.tally()
    const typed = this.#around.sender?.()
    if (this.isRunning) this.#said = typed
    if (this.submission && this.#said)
      await announceSubmission(call, ROOT, { ...typed, ...this.#said, files, size })
  }

  /** Takes over what another tab has done. */
  update({
    items,
    isCancelled = false,
    hasBegun = false,
    isFinished = false,
    isDismissed = false,
  }: SavedJob): void {
    if (this.#run) return
    this.isFinished = isFinished
    this.isDismissed = isDismissed
    this.#isCancelled = isCancelled
    this.#hasBegun = hasBegun
    for (const [index, { size, modified, key, id, sha256 }] of items.entries()) {
      const item = this.items[index] as Item
      const isOther = item.size !== size || item.modified !== modified
      Object.assign(
        item,
        { size, modified, key, id, sha256 },
        sha256 && { failure: undefined },
        isOther && { file: undefined },
      )
    }
  }

  /** Asks how far the server has got with the files that were under way at a reload. */
  async refresh(): Promise<void> {
    const call = new PageCall()
    await forEachLimited(
      this.items.filter(({ id, sha256 }) => id && !sha256),
      2,
      async (item) => {
        const record = await fetchRecord(call, { root: ROOT, id: item.id as string }).catch(
          (error: unknown) => (hasCode(error, 'not_found') ? { offset: 0 } : undefined),
        )
        if (record && !this.#run) item.position = record.offset
      },
    )
  }

  async #submit(run: Attempt): Promise<void> {
    await this.announce(run.call)
    await this.#send(run)
    if (!this.submission || run.call.signal.aborted || this.items.some(({ sha256 }) => !sha256)) return
    await this.announce(run.call)
    await finishSubmission(run.call, ROOT)
    this.isFinished = true
    await this.#around.memory.mark(this.id, 'isFinished')
  }

  async #send(run: Attempt): Promise<void> {
    const { memory, user, deliveredBefore } = this.#around
    const delivered = this.items.filter(({ sha256 }) => sha256)
    const items = this.items.filter((item) => !item.sha256 && !item.failure && isSendable(item))
    const fresh = items.filter(({ id }) => !id)
    const earlier = deliveredBefore(this)
    for (const item of fresh) item.like ??= earlier(item)
    await run.findEarlier(fresh, user)
    // Once it has begun, the room that is left no longer says whether it fits: a batch may be stored and not yet noted.
    if (!this.#hasBegun) {
      await run.checkRoom(fresh.filter(({ like }) => !like))
      this.#hasBegun = true
      await memory.mark(this.id, 'hasBegun')
    }
    await run.send(items)
    if (run.refusal) return
    // Last, so that it does not hold up a resume.
    const found = items.filter(({ id, like }) => id && id === like?.id)
    const gone = [...(await run.findGone(delivered, ({ id }) => id)), ...(await run.renew(found))]
    for (const item of gone) item.like = undefined
    await this.#record(gone.map((item) => [item, {}]))
    await run.send(gone.filter(isSendable))
  }

  #startOver(item: Item): void {
    if (item.id && !item.sha256) void abandon(item.id)
    Object.assign(item, {
      key: undefined,
      id: undefined,
      sha256: undefined,
      position: 0,
      isMismatched: false,
    })
    item.modified = item.file?.lastModified
  }

  async #record(changes: [Item, Outcome][]): Promise<void> {
    if (changes.length === 0) return
    for (const [item, { key, id, sha256 }] of changes) {
      Object.assign(item, { key, id, sha256 }, !id && { position: 0 }, sha256 && { scan: undefined })
      // A cancel may have come while the upload was being created.
      if (this.#isCancelled && id && !sha256) void abandon(id)
    }
    await this.#around.memory.note(
      this.id,
      changes.map(([item]) => [this.#places.get(item) as number, item]),
    )
  }
}
