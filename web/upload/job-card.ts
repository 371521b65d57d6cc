import { formatSize, printable } from '../../protocol/text.js'
import { button, element, fill, setText } from '../dom.js'
import { countOf, formatAmount, formatPace } from '../format.js'
import { type Activity, type Item, isFolder, isSendable, rootsOf } from './item.js'
import type { Job, Stage, Tally } from './job.js'
import { chooseFiles, chooseFolder, type OnChoice, reopen } from './picking.js'
import { saveReceipt } from './receipt.js'

const MOST_LISTED = 100
const RATE_WINDOW = 5000
/** A cut that is over sooner is not worth a word. */
const BRIEF = 500

interface CardActions {
  recipient: string
  onChoice: OnChoice
  onRemove(): void
}

/** Shows one job: its failures first, then what is on its way. The files that went well are only counted. */
export class JobCard {
  readonly element: HTMLElement
  readonly title: string
  readonly #job: Job
  readonly #status = element('div', { class: 'facts' })
  readonly #bar: HTMLProgressElement
  readonly #trouble = element('p', { class: 'danger' })
  readonly #failures = element('ul', { class: 'names', tabindex: 0, 'aria-label': 'Files that failed' })
  readonly #active = element('ul', { class: 'names' })
  readonly #leftNames = element('ul', { class: 'names', tabindex: 0, 'aria-label': 'Files that are left' })
  readonly #left = element(
    'details',
    { class: 'facts' },
    element('summary', {}, 'What is left'),
    this.#leftNames,
  )
  /** The same buttons throughout, so that the keyboard's focus is not lost. */
  readonly #buttons: Record<'main' | 'folder' | 'files' | 'retry' | 'receipt' | 'remove', HTMLButtonElement>
  #samples: { at: number; position: number }[] = []
  #listed = ''
  /** About the last choice of files. */
  remark = ''

  constructor(job: Job, { recipient, onChoice, onRemove }: CardActions) {
    this.#job = job
    const [first = '', ...others] = rootsOf(job.items).map((root) => printable(root.replace(/\/$/, '')))
    this.title = others.length === 0 ? first : `${first} and ${others.length.toLocaleString('en')} more`
    this.#bar = element('progress', { 'aria-label': `Progress of ${this.title}` })
    const goOn = (): unknown => {
      if (job.stage === 'running') return job.pause()
      if (job.stage !== 'orphaned') return job.start()
      const handles = job.handles.splice(0)
      return onChoice(
        reopen(
          handles,
          job.tally().left.map(({ name }) => name),
        ),
      )
    }
    this.#buttons = {
      main: button('', goOn),
      folder: button('', () => chooseFolder(onChoice)),
      files: button('', () => chooseFiles(onChoice)),
      retry: button('', () => job.retry()),
      receipt: button('', () => saveReceipt(this.title, recipient, job.items)),
      remove: button('', onRemove),
    }
    this.element = element(
      'li',
      { class: 'row job' },
      element('div', {}, element('div', { class: 'name' }, this.title), this.#status),
      element('div', { class: 'actions' }, ...Object.values(this.#buttons)),
      this.#bar,
      element('div', { class: 'wide' }, this.#trouble, this.#failures, this.#active, this.#left),
    )
    this.update()
  }

  get summary(): string {
    return `${this.title}: ${this.#status.textContent} ${this.#trouble.textContent}`
  }

  update(): void {
    const job = this.#job
    const [{ stage, activities }, tally] = [job, job.tally()]
    const trouble = [
      job.refusal,
      this.remark,
      tally.failed.length > 0 && `${countOf(tally.failed.length, 'file')} failed.`,
    ]
      .filter(Boolean)
      .join(' ')
    setText(this.#status, this.#statusOf(stage, tally))
    setText(this.#trouble, trouble)
    this.#status.classList.toggle('good', stage === 'done')
    this.element.classList.toggle('troubled', trouble !== '' || stage === 'orphaned')
    this.#bar.hidden = stage === 'done' || stage === 'cancelled'
    this.#bar.value = tally.size > 0 ? tally.position / tally.size : tally.done / (tally.files || 1)
    this.#left.hidden = stage === 'running' || tally.left.length === 0 || job.items.length === 1
    fill(this.#active, ...(job.items.length > 1 ? activities.map(activityRow) : []))
    // Only on a change, or the lists could not be scrolled or copied from.
    const listed = `${stage} ${tally.failed.length} ${this.#left.hidden || tally.left.length}`
    if (listed !== this.#listed) {
      fill(this.#failures, ...rowsOf(tally.failed, ({ failure }) => failure as string))
      fill(this.#leftNames, ...rowsOf(tally.left, ({ size }) => formatSize(size)))
    }
    this.#listed = listed
    this.#updateButtons(stage, tally)
  }

  #updateButtons(stage: Stage, { failed, left, done }: Tally): void {
    const isOver = stage === 'done' || stage === 'cancelled'
    const hasHandles = stage === 'orphaned' && this.#job.handles.length > 0
    const lacking =
      isOver || stage === 'running'
        ? []
        : [...failed, ...left].filter((item) => !isSendable(item) || item.isMismatched)
    const labels = {
      main: hasHandles
        ? 'Resume'
        : ({ running: 'Pause', paused: 'Resume', refused: 'Try again' } as Partial<Record<Stage, string>>)[
            stage
          ],
      folder: !hasHandles && lacking.some(({ name }) => name.includes('/')) && 'Choose the folder again',
      files: !hasHandles && lacking.some(({ name }) => !name.includes('/')) && 'Choose again',
      retry: !isOver && failed.some(isSendable) && 'Retry failed',
      receipt: done > 0 && (isOver || stage === 'failed' || stage === 'refused') && 'Save the receipt',
      remove: isOver ? 'Dismiss' : 'Cancel',
    }
    for (const [name, target] of Object.entries(this.#buttons)) {
      const label = labels[name as keyof typeof labels] || ''
      target.hidden = label === ''
      setText(target, label)
      target.setAttribute('aria-label', `${label}: ${this.title}`)
    }
  }

  #statusOf(stage: Stage, { files, done, size, position, left }: Tally): string {
    const count = files > 1 ? `${done.toLocaleString('en')} of ${countOf(files, 'file')} · ` : ''
    const amount = count + formatAmount(position, size)
    if (stage !== 'running') this.#samples = []
    const unsent = left.filter((item) => !isFolder(item))
    const texts: Record<Stage, () => string> = {
      running: () => this.#paceOf(count, position, size),
      paused: () => `Paused · ${amount}`,
      refused: () => `Stopped · ${amount}`,
      failed: () => `Not all was delivered · ${amount}`,
      orphaned: () =>
        unsent.every(({ position, size }) => position === size)
          ? `Delivered, but not yet compared with your copy · ${amount}`
          : `Unfinished: ${countOf(unsent.length, 'file')} and ${formatSize(size - position)} left · ${amount}`,
      done: () =>
        `Uploaded and verified · ${files === 1 ? '' : `${countOf(files, 'file')} · `}${formatSize(size)}`,
      cancelled: () =>
        `Cancelled. What was delivered stays: at least ${done.toLocaleString('en')} of ${countOf(files, 'file')}`,
    }
    return texts[stage]()
  }

  #paceOf(count: string, position: number, size: number): string {
    const { setback, activities, isKept } = this.#job
    const at = performance.now()
    const [only] = activities.length === 1 && !count ? activities : []
    if (setback && Date.now() - setback.since > BRIEF)
      return `${navigator.onLine ? setback.message : 'Offline.'} It will carry on by itself · ${count}${formatAmount(position, size)}`
    if (activities.length === 0) return `Waiting · ${count}${formatAmount(position, size)}`
    this.#samples = [...this.#samples.filter((sample) => at - sample.at < RATE_WINDOW), { at, position }]
    const [oldest = { at, position }] = this.#samples
    const rate =
      at - oldest.at > 200 ? Math.max(0, ((position - oldest.position) * 1000) / (at - oldest.at)) : 0
    const pace = only?.stage && position === size ? stageOf(only) : count + formatPace(position, size, rate)
    return isKept ? pace : `${pace} · This browser will not remember it after a reload`
  }
}

function stageOf({ stage, position, size }: Activity): string {
  if (stage === 'verifying') return 'Sent. Comparing the SHA-256 at both ends…'
  return stage === 'checking' ? 'Comparing it with what the server has…' : formatAmount(position, size)
}

function activityRow(activity: Activity): HTMLElement {
  return nameRow(activity.name, stageOf(activity))
}

function rowsOf(items: Item[], factsOf: (item: Item) => string): HTMLElement[] {
  const more = items.length - MOST_LISTED
  return [
    ...items.slice(0, MOST_LISTED).map((item) => nameRow(item.name, factsOf(item))),
    ...(more > 0 ? [nameRow(`and ${more.toLocaleString('en')} more`, '')] : []),
  ]
}

function nameRow(name: string, facts: string): HTMLElement {
  return element(
    'li',
    { class: 'spread' },
    element('bdi', {}, printable(name)),
    element('span', { class: 'facts' }, facts),
  )
}
