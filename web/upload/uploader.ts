import type { FileRecord } from '../../protocol/record.js'
import { printable } from '../../protocol/text.js'
import { filePath, RequestError, requestJson } from '../api.js'
import { announce, button, element, fill, section } from '../dom.js'
import { prepareChecksums } from './checksums.js'
import { Memory, newKey, type Remembered } from './memory.js'
import { acceptDrops, filePicker, type Picked } from './picking.js'
import { Task } from './task.js'
import { statusOf, TaskRow } from './task-row.js'

/** A browser opens six connections to a server, and the list and the events need some. */
const AT_ONCE = 3

/** The drop zone and the queue of uploads. */
export class Uploader {
  readonly elements: HTMLElement[]
  readonly #memory: Memory
  readonly #rows = new Map<Task, TaskRow>()
  readonly #waiting = new Set<Task>()
  readonly #running = new Set<Task>()
  readonly #list = element('ul')
  readonly #unreadable = element('p', { class: 'danger', role: 'alert' })
  readonly #choose: HTMLButtonElement
  readonly #queue = section(
    'Uploads',
    button('Clear finished', () => this.#clearFinished()),
    this.#list,
  )

  constructor(owner: string, hint: string) {
    this.#memory = new Memory(owner)
    const add = (picked: Picked[]): void => this.#add(picked)
    const files = filePicker({ multiple: true }, add)
    const folder = filePicker({ webkitdirectory: true }, add)
    this.#choose = button('Choose files', () => files.click(), { class: 'primary' })
    const zone = element(
      'section',
      { class: 'card stack drop', 'aria-label': 'Send files' },
      element('h2', {}, 'Drop files or folders here'),
      element(
        'div',
        { class: 'actions' },
        this.#choose,
        button('Choose a folder', () => folder.click()),
        files,
        folder,
      ),
      element('p', { class: 'faint' }, hint),
      this.#unreadable,
    )
    acceptDrops(zone, add, (name) => {
      this.#unreadable.hidden = false
      fill(this.#unreadable, `${printable(name)} could not be read, and was left out.`)
    })
    this.#queue.hidden = this.#unreadable.hidden = true
    this.elements = [zone, this.#queue]
    prepareChecksums()
    for (const saved of this.#memory.all()) void this.#refresh(this.#show(saved))
    // Another tab forgets an upload when it has finished it.
    addEventListener('storage', ({ key, newValue }) => {
      for (const task of newValue ? [] : this.#rows.keys())
        if (key?.endsWith(task.saved.key)) void this.#refresh(task)
    })
    addEventListener('beforeunload', (event) => this.#running.size > 0 && event.preventDefault())
    // The rate must fall when nothing moves, which is just when no event comes.
    setInterval(() => {
      for (const task of this.#running) this.#rows.get(task)?.update()
    }, 1000)
  }

  /** True if this page is sending that upload itself. */
  isSending(id: string): boolean {
    return [...this.#running].some((task) => task.saved.id === id)
  }

  pauseAll(): void {
    for (const task of [...this.#waiting, ...this.#running]) task.pause()
  }

  async #refresh(task: Task): Promise<void> {
    const { saved } = task
    if (!saved.id) return
    try {
      const record = await requestJson<FileRecord>(`api/${filePath(saved.id)}`)
      if (task.stage !== 'orphaned') return
      if (record.state === 'ready' || record.state === 'verifying') return task.deliver()
      task.position = record.offset
      this.#rows.get(task)?.update()
    } catch (error) {
      if (error instanceof RequestError && error.code === 'not_found' && task.stage === 'orphaned')
        this.#remove(task)
    }
  }

  #add(picked: Picked[]): void {
    const orphans = [...this.#rows.keys()].filter(
      ({ stage }) => stage === 'orphaned' || stage === 'mismatched',
    )
    for (const { file, name } of picked) {
      const isAlike = ({ saved, stage }: Task): boolean =>
        (stage === 'orphaned' || stage === 'mismatched') &&
        saved.size === file.size &&
        (saved.name === name || saved.name.endsWith(`/${name}`))
      const task = orphans.find(isAlike) ?? this.#show({ key: newKey(), name, size: file.size })
      task.give(file)
    }
  }

  #show(saved: Remembered): Task {
    const task = new Task(saved, this.#memory, (changed, isNewStage) => this.#changed(changed, isNewStage))
    const row = new TaskRow(task, () => {
      this.#remove(task)
      this.#choose.focus()
    })
    this.#rows.set(task, row)
    this.#list.append(row.element)
    this.#queue.hidden = false
    return task
  }

  #changed(task: Task, isNewStage: boolean): void {
    const row = this.#rows.get(task)
    row?.update()
    if (!row || !isNewStage) return
    if (['done', 'failed', 'mismatched'].includes(task.stage))
      announce(`${task.saved.name}: ${statusOf(task)}`)
    this.#waiting[task.stage === 'queued' ? 'add' : 'delete'](task)
    this.#running[task.isRunning ? 'add' : 'delete'](task)
    queueMicrotask(() => this.#startNext())
  }

  #startNext(): void {
    for (const task of this.#waiting) {
      if (this.#running.size >= AT_ONCE) return
      void task.start()
    }
  }

  #remove(task: Task): void {
    task.discard()
    this.#rows.get(task)?.element.remove()
    for (const collection of [this.#rows, this.#waiting, this.#running]) collection.delete(task)
    this.#queue.hidden = this.#rows.size === 0
    this.#startNext()
  }

  #clearFinished(): void {
    for (const task of this.#rows.keys()) if (task.isFinished) this.#remove(task)
  }
}
