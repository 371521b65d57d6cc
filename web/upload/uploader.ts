/** This page's jobs: which files go into which, and what other tabs are doing with them. */
import { pause } from '../../platform/concurrency.js'
import { Observable } from '../ui/observable.js'
import { prepareChecksums, Unreadable } from './checksums.js'
import { type Item, isSendable, newKey, type Picked, storedName } from './item.js'
import { Job, type Surroundings } from './job.js'
import { pairUp } from './matching.js'
import { Memory, type SavedJob, type TabMessage } from './memory.js'
import type { Choice } from './picking.js'
import { WakeLock } from './wake-lock.js'

const REDRAW = 500
/** How often other tabs are asked whether they are sending a job, and how long the first answer is waited for. */
const ASKING = { every: 1500, timeout: 150 }
const TYPING = 300
const MOST_DISMISSED = 20

interface UploaderOptions extends Pick<Surroundings, 'user' | 'sender'> {
  /** Keeps apart the users of one browser. */
  owner: string
  /** The folder on the server that is open. */
  folder?(): string
  onRest(): void
}

export class Uploader extends Observable {
  /** About the last choice of files. */
  remark = ''
  /** The same, for a choice that was meant for one job. */
  readonly remarks = new WeakMap<Job, string>()
  /** Its invitation has been revoked, so nothing can go on. */
  isRevoked = false
  readonly #memory: Memory
  readonly #jobs = new Set<Job>()
  /** When another tab last said that it is sending a job, by its id. */
  readonly #elsewhere = new Map<string, number>()
  readonly #wakeLock = new WakeLock()
  /** Settles once the jobs from before a reload are there. */
  readonly #recalled: Promise<void>
  #describing: ReturnType<typeof setTimeout> | undefined
  #recalling: ReturnType<typeof setTimeout> | undefined

  constructor(private readonly options: UploaderOptions) {
    super()
    this.#memory = new Memory(options.owner)
    prepareChecksums()
    this.#memory.listen((message) => this.#heard(message))
    this.#recalled = this.#recall()
    addEventListener('beforeunload', (event) => this.#running().length > 0 && event.preventDefault())
    setInterval(() => !document.hidden && this.#running().length > 0 && this.changed(), REDRAW)
    setInterval(() => this.#askOtherTabs(), ASKING.every)
  }

  /** The newest first. */
  get jobs(): Job[] {
    return [...this.#jobs].filter(({ isDismissed }) => !isDismissed).reverse()
  }

  get folder(): string {
    return this.options.folder?.() ?? ''
  }

  /** Everything that was chosen is delivered, and the server knows that no more is to come. */
  get hasArrived(): boolean {
    const jobs = this.jobs.filter(({ stage }) => stage !== 'cancelled')
    return jobs.length > 0 && jobs.every((job) => job.stage === 'done' && (job.isFinished || !job.submission))
  }

  get wantsEveryConnection(): boolean {
    return this.#running().some((job) => job.wantsEveryConnection)
  }

  /** True if this page is sending that upload itself. */
  isSending(id: string): boolean {
    return this.#running().some(({ activities }) => activities.some(({ item }) => item?.id === id))
  }

  isElsewhere({ id, isRunning }: Job): boolean {
    return !isRunning && this.#elsewhere.has(id)
  }

  /** Whether a job has yet to send something into one of these folders. */
  isUnfinishedIn(names: string[]): boolean {
    const folders = names.filter((name) => name.endsWith('/'))
    const isWithin = (item: Item): boolean => folders.some((folder) => storedName(item).startsWith(folder))
    return this.jobs.some((job) => job.stage !== 'cancelled' && job.tally().left.some(isWithin))
  }

  setRevoked(isRevoked: boolean): void {
    this.isRevoked = isRevoked
    if (isRevoked) this.pauseAll()
    this.changed()
  }

  pauseAll(): void {
    for (const job of this.#running()) job.pause()
  }

  /** People drop their files first, and type their name afterwards. It is for the latest job. */
  describeAgain(): void {
    clearTimeout(this.#describing)
    const [latest] = this.jobs
    this.#describing = setTimeout(() => latest?.announce().catch(() => {}), TYPING)
  }

  /** Unfinished jobs take what they lack, and the rest is a new job. A choice that was meant for `only` starts none by mistake. */
  async add(choosing: Promise<Choice>, only?: Job): Promise<void> {
    const into = only?.into ?? this.folder
    this.#say('Reading the list of files…')
    const { picked, handles } = await choosing.finally(() => this.#say(''))
    await this.#recalled
    let rest = picked
    for (const job of this.jobs.reverse()) {
      // After a reload the page shows the top, wherever the job was going.
      if (only ? job !== only : into !== '' && job.into !== into) continue
      const { length } = rest
      rest = job.take(rest, job === only)
      const isTaken = rest.length < length
      if (isTaken || only)
        this.remarks.set(
          job,
          isTaken ? '' : 'Those are not the files that are left. Choose them, or cancel this.',
        )
      if (isTaken) this.#begin(job, handles)
    }
    this.#say(picked.length === 0 && !only ? 'That folder has no files in it.' : '')
    if (rest.length === 0 || (only && rest === picked)) return
    const items = rest.map((one) => ({
      ...one,
      failure: isSendable(one) ? undefined : new Unreadable().message,
    }))
    const job = this.#create({
      id: newKey(),
      createdAt: Date.now(),
      items,
      into,
      submission: this.#submissionFor(rest),
    })
    job.isKept = await this.#memory.add(job)
    this.#begin(job, handles)
  }

  /** Cancelling keeps the job in view if anything was delivered, for its receipt. */
  async end(job: Job): Promise<void> {
    const isOver = job.stage === 'done' || job.stage === 'cancelled' || this.isRevoked
    const cancelling = isOver ? undefined : job.cancel()
    job.isDismissed = isOver || job.tally().done === 0
    this.#changed(job)
    await cancelling
    if (!job.isDismissed) return
    if (job.submission) await this.#memory.mark(job.id, 'isDismissed')
    const dismissed = [...this.#jobs].filter(({ isDismissed }) => isDismissed)
    for (const old of job.submission ? dismissed.slice(0, -MOST_DISMISSED) : [job]) {
      this.#jobs.delete(old)
      await this.#memory.forget(old.id)
    }
  }

  /** The same files again continue their submission. Another card with the same names does not. */
  #submissionFor(picked: Picked[]): string | undefined {
    if (!this.options.sender) return undefined
    const isAlike = ({ submission, items }: Job): boolean =>
      submission !== undefined && 2 * pairUp(items, picked, false).size >= items.length
    return [...this.#jobs].findLast(isAlike)?.submission ?? newKey()
  }

  #say(remark: string): void {
    this.remark = remark
    this.changed()
  }

  #running(): Job[] {
    return [...this.#jobs].filter(({ isRunning }) => isRunning)
  }

  #deliveredBefore(job: Job): (item: Item) => Item['like'] {
    const others = [...this.#jobs].filter((other) => other !== job && other.submission === job.submission)
    const delivered = others.flatMap(({ items }) => items.filter(({ sha256 }) => sha256))
    const byName = new Map(delivered.map((item) => [storedName(item), item]))
    return (item) => {
      const { id, sha256, size } = byName.get(storedName(item)) ?? {}
      return id && sha256 && size === item.size ? { id, sha256 } : undefined
    }
  }

  #begin(job: Job, handles: FileSystemHandle[]): void {
    job.handles = handles
    void this.#memory.keepHandles(job.id, handles)
    void job.start()
  }

  #create(saved: SavedJob): Job {
    const { user, sender } = this.options
    const job = new Job(saved, {
      memory: this.#memory,
      user,
      sender,
      deliveredBefore: (asking) => this.#deliveredBefore(asking),
      onStage: (changed) => this.#changed(changed),
    })
    this.#jobs.add(job)
    return job
  }

  #changed(job: Job): void {
    this.changed()
    this.#wakeLock.want(this.#running().length > 0)
    if (!job.isRunning) this.options.onRest()
  }

  #heard({ id, what }: TabMessage): void {
    const own = this.#running().find((job) => job.id === id)
    if (what === 'asked' && own) this.#memory.tell({ id, what: 'running' })
    if (what === 'running') {
      this.#elsewhere.set(id, performance.now())
      this.changed()
    }
    if (what === 'asked' || what === 'running') return
    if (what === 'taken') own?.pause()
    this.#recalling ??= setTimeout(() => {
      this.#recalling = undefined
      void this.#recall()
    }, 1000)
  }

  /** A hidden tab's timers may stand still for a minute, but it answers at once. */
  #askOtherTabs(): void {
    for (const [id, at] of this.#elsewhere)
      if (performance.now() - at > 2 * ASKING.every && this.#elsewhere.delete(id)) this.changed()
    for (const { id, isRunning, stage } of this.jobs)
      if (!isRunning && stage !== 'done' && stage !== 'cancelled') this.#memory.tell({ id, what: 'asked' })
  }

  async #recall(): Promise<void> {
    const known = new Map([...this.#jobs].map((job) => [job.id, job]))
    const all = await this.#memory.all()
    const fresh = all.filter(({ id }) => !known.has(id))
    for (const { id } of fresh) this.#memory.tell({ id, what: 'asked' })
    if (fresh.length > 0) await pause(ASKING.timeout)
    for (const saved of all) {
      const job = [...this.#jobs].find(({ id }) => id === saved.id) ?? this.#create(saved)
      if (known.delete(saved.id)) job.update(saved)
      if (job.isDismissed) continue
      if (job.stage === 'orphaned') job.handles = await this.#memory.handlesOf(job.id)
      // The page was closed between the last file and the word that it was the last.
      const isUntold = job.submission && !job.isFinished && job.stage === 'done'
      if (isUntold && fresh.includes(saved) && !this.isElsewhere(job)) void job.start()
      void job.refresh().then(() => this.changed())
    }
    for (const job of known.values()) if (job.isKept && !job.isRunning) this.#jobs.delete(job)
    this.changed()
  }
}
