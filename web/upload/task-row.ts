import { formatSize, printable } from '../../protocol/text.js'
import { button, element, fill } from '../dom.js'
import { formatAmount, formatPace } from '../format.js'
import { filePicker } from './picking.js'
import type { Stage, Task } from './task.js'

/** Shows one upload, with the buttons that its stage calls for. */
export class TaskRow {
  readonly element: HTMLElement
  readonly #task: Task
  readonly #name = element('div', { class: 'name' })
  readonly #status = element('div', { class: 'facts' })
  readonly #bar: HTMLProgressElement
  readonly #picker: HTMLInputElement
  /** The same buttons throughout, relabelled, so that the keyboard's focus is never lost. */
  readonly #main = button('', () => this.#mainAction()?.[1]())
  readonly #startOver: HTMLButtonElement
  readonly #remove: HTMLButtonElement

  constructor(task: Task, onRemove: () => void) {
    this.#task = task
    this.#bar = element('progress')
    this.#picker = filePicker({}, ([picked]) => picked && task.give(picked.file))
    this.#startOver = button('', () => task.startOver())
    this.#remove = button('', onRemove)
    this.element = element(
      'li',
      { class: 'row' },
      element('div', {}, this.#name, this.#status),
      element('div', { class: 'actions' }, this.#main, this.#startOver, this.#remove, this.#picker),
      this.#bar,
    )
    this.update()
  }

  update(): void {
    const { stage, position, saved, isFinished } = this.#task
    if (this.#name.textContent !== printable(saved.name)) fill(this.#name, printable(saved.name))
    this.#bar.setAttribute('aria-label', `Progress of ${this.#name.textContent}`)
    fill(this.#status, statusOf(this.#task))
    this.#status.className = `facts ${isFinished ? 'good' : stage === 'failed' || stage === 'mismatched' ? 'danger' : ''}`
    this.#bar.hidden = isFinished
    this.#bar.value = position / (saved.size || 1)
    this.#label(this.#main, this.#mainAction()?.[0])
    this.#label(this.#startOver, stage === 'mismatched' ? 'Start over' : undefined)
    this.#label(this.#remove, isFinished ? 'Dismiss' : 'Cancel')
  }

  #mainAction(): [string, () => void] | undefined {
    const task = this.#task
    if (task.isFinished) return undefined
    if (task.stage === 'orphaned' || task.stage === 'mismatched')
      return ['Choose file', () => this.#picker.click()]
    if (task.stage === 'paused') return ['Resume', () => task.resume()]
    return task.stage === 'failed' ? ['Try again', () => task.resume()] : ['Pause', () => task.pause()]
  }

  #label(target: HTMLButtonElement, text: string | undefined): void {
    target.hidden = text === undefined
    if (target.textContent !== (text ?? '')) target.textContent = text ?? ''
    target.setAttribute('aria-label', `${text}: ${this.#name.textContent}`)
  }
}

export function statusOf({ stage, position, saved, trouble, bytesPerSecond }: Task): string {
  const amount = formatAmount(position, saved.size)
  const texts: Record<Stage, string> = {
    orphaned: trouble || `Unfinished at ${amount}. Choose the same file to carry on.`,
    mismatched:
      'That is not the file that was being sent. Choose the right one, or start over with this one.',
    queued: `Waiting · ${formatSize(saved.size)}`,
    checking: `Checking that this is the same file · ${formatSize(position)}`,
    sending: formatPace(position, saved.size, bytesPerSecond),
    retrying: `${navigator.onLine ? trouble : 'Offline.'} It will carry on by itself · ${amount}`,
    paused: `Paused · ${amount}`,
    verifying: 'Sent. Comparing the SHA-256 at both ends…',
    done: `Uploaded and verified · ${formatSize(saved.size)}`,
    delivered: `Delivered · ${formatSize(saved.size)}`,
    failed: trouble,
  }
  return texts[stage]
}
