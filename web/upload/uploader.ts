import { announce, button, element, section, setText } from '../dom.js'
import { prepareChecksums, Unreadable } from './checksums.js'
import { type Item, isSendable, newKey } from './item.js'
import { Job, type Surroundings } from './job.js'
import { JobCard } from './job-card.js'
import { Memory, type SavedJob, type TabMessage } from './memory.js'
import { acceptDrops, type Choice, chooseFiles, chooseFolder } from './picking.js'
import { WakeLock } from './wake-lock.js'

const REDRAW = 500

interface UploaderOptions {
  /** Keeps apart the users of one browser. */
  owner: string
  user: Surroundings['user']
  /** As a receipt names them. */
  recipient: string
  hint: string
  onRest?(): void
}

/** The drop zone and the jobs. */
export class Uploader {
  readonly zone: HTMLElement
  readonly jobs: HTMLElement
  /** Settles once the jobs from before a reload are shown. */
  readonly recalled: Promise<void>
  readonly #options: UploaderOptions
  readonly #memory: Memory
  readonly #cards = new Map<Job, JobCard>()
  readonly #list = element('ul', { class: 'jobs' })
  readonly #reading = element('p', { role: 'status' })
  readonly #choose: HTMLButtonElement
  readonly #wakeLock = new WakeLock()
  #recalling: ReturnType<typeof setTimeout> | undefined

  constructor(options: UploaderOptions) {
    this.#options = options
    this.#memory = new Memory(options.owner)
    const add = (choice: Promise<Choice>): void => void this.#add(choice)
    this.#choose = button('Choose files', () => chooseFiles(add), { class: 'primary' })
    this.zone = element(
      'section',
      { class: 'card stack drop', 'aria-label': 'Send files' },
      element('h2', {}, 'Drop files or folders here'),
      element(
        'div',
        { class: 'actions' },
        this.#choose,
        button('Choose a folder', () => chooseFolder(add)),
      ),
      element('p', { class: 'faint' }, options.hint),
      this.#reading,
    )
    this.jobs = section('Uploads', undefined, this.#list)
    this.jobs.hidden = true
    acceptDrops(this.zone, add)
    prepareChecksums()
    this.recalled = this.#recall()
    this.#memory.listen((message) => this.#heard(message))
    addEventListener('beforeunload', (event) => this.#running().length > 0 && event.preventDefault())
    setInterval(() => {
      for (const job of document.hidden ? [] : this.#running()) this.#cards.get(job)?.update()
    }, REDRAW)
  }

  /** True if this page is sending that upload itself. */
  isSending(id: string): boolean {
    return this.#running().some(({ activities }) => activities.some(({ item }) => item?.id === id))
  }

  get wantsEveryConnection(): boolean {
    return this.#running().some((job) => job.wantsEveryConnection)
  }

  pauseAll(): void {
    for (const job of this.#running()) job.pause()
  }

  #running(): Job[] {
    return [...this.#cards.keys()].filter(({ isRunning }) => isRunning)
  }

  /** Unfinished jobs take what they lack, and the rest is a new job. A choice that was meant for `only` starts none by mistake. */
  async #add(choosing: Promise<Choice>, only?: Job): Promise<void> {
    setText(this.#reading, 'Reading the list of files…')
    const { picked, handles } = await choosing.finally(() => setText(this.#reading, ''))
    await this.recalled
    let rest = picked
    for (const [job, card] of this.#cards) {
      if (only && job !== only) continue
      const { length } = rest
      rest = job.take(rest, job === only)
      const isTaken = rest.length < length
      if (isTaken || only)
        card.remark = isTaken ? '' : 'Those are not the files that are left. Choose them, or cancel this.'
      if (isTaken) this.#begin(job, handles)
      else card.update()
    }
    if (picked.length === 0 && !only) setText(this.#reading, 'That folder has no files in it.')
    if (rest.length === 0 || (only && rest === picked)) return
    const items = rest.map((one) => ({
      ...one,
      failure: isSendable(one) ? undefined : new Unreadable().message,
    }))
    const job = this.#show({ id: newKey(), createdAt: Date.now(), items })
    job.isKept = await this.#memory.add(job)
    this.#begin(job, handles)
  }

  #deliveredBefore(job: Job): (item: Item) => Item['like'] {
    const delivered = [...this.#cards.keys()].flatMap((other) =>
      other === job ? [] : other.items.filter(({ sha256 }) => sha256),
    )
    const byName = new Map(delivered.map((item) => [item.name, item]))
    return (item) => {
      const { id, sha256, size } = byName.get(item.name) ?? {}
      return id && sha256 && size === item.size ? { id, sha256 } : undefined
    }
  }

  #begin(job: Job, handles: FileSystemHandle[]): void {
    job.handles = handles
    void this.#memory.keepHandles(job.id, handles)
    void job.start()
  }

  #show(saved: SavedJob): Job {
    const job = new Job(saved, {
      memory: this.#memory,
      user: this.#options.user,
      deliveredBefore: (asking) => this.#deliveredBefore(asking),
      onStage: (changed) => this.#changed(changed),
    })
    const card = new JobCard(job, {
      recipient: this.#options.recipient,
      onChoice: (choice) => void this.#add(choice, job),
      onRemove: () => void this.#end(job),
    })
    this.#cards.set(job, card)
    this.#list.prepend(card.element)
    this.jobs.hidden = false
    return job
  }

  #changed(job: Job): void {
    const card = this.#cards.get(job)
    card?.update()
    this.#wakeLock.want(this.#running().length > 0)
    if (job.isRunning || !card) return
    announce(card.summary)
    this.#options.onRest?.()
  }

  /** Cancelling keeps the card if anything was delivered, for its receipt. */
  async #end(job: Job): Promise<void> {
    const isOver = job.stage === 'done' || job.stage === 'cancelled'
    const cancelling = isOver ? undefined : job.cancel()
    if (!isOver && job.tally().done > 0) return this.#changed(job)
    this.#hide(job)
    this.#choose.focus()
    await cancelling
    await this.#memory.forget(job.id)
  }

  #hide(job: Job): void {
    this.#cards.get(job)?.element.remove()
    this.#cards.delete(job)
    this.jobs.hidden = this.#cards.size === 0
  }

  #heard({ id, what }: TabMessage): void {
    for (const job of what === 'taken' ? this.#running() : []) if (job.id === id) job.pause()
    this.#recalling ??= setTimeout(() => {
      this.#recalling = undefined
      void this.#recall()
    }, 1000)
  }

  async #recall(): Promise<void> {
    const known = new Map([...this.#cards.keys()].map((job) => [job.id, job]))
    for (const saved of await this.#memory.all()) {
      const job =
        known.get(saved.id) ?? [...this.#cards.keys()].find(({ id }) => id === saved.id) ?? this.#show(saved)
      if (known.delete(saved.id)) job.update(saved)
      if (job.stage === 'orphaned') job.handles = await this.#memory.handlesOf(job.id)
      this.#cards.get(job)?.update()
      void job.refresh().then(() => this.#cards.get(job)?.update())
    }
    for (const job of known.values()) if (job.isKept && !job.isRunning) this.#hide(job)
  }
}
