import type { FilePage, FileRecord, SessionRecord } from '../protocol/record.js'
import { messageOf, quoted } from '../protocol/text.js'
import { requestJson } from './api.js'
import { button, element, fill, section } from './dom.js'
import { FileRow } from './file-row.js'

const PAGE_SIZE = 25
const SETTLE = 250

/** The stored files, newest first, a page at a time. */
export class FileList {
  readonly element: HTMLElement
  readonly #session: SessionRecord
  readonly #search = element('input', {
    type: 'search',
    placeholder: 'Search by name',
    'aria-label': 'Search by name',
  })
  readonly #list = element('ul')
  readonly #message = element('p', { class: 'empty', role: 'status' }, 'Loading…')
  readonly #page = element('span', { class: 'faint' })
  readonly #newer = button('Newer', () => this.#turnTo(this.#cursors.slice(0, -1)))
  readonly #older = button('Older', () => this.#turnTo([...this.#cursors, this.#next ?? '']))
  readonly #pager = element(
    'nav',
    { class: 'spread', 'aria-label': 'Pages', hidden: true },
    this.#newer,
    this.#page,
    this.#older,
  )
  #rows = new Map<string, FileRow>()
  /** One for each page up to this one. */
  #cursors = ['']
  #next: string | null = null
  #loading = new AbortController()
  #timer: ReturnType<typeof setTimeout> | undefined

  constructor(session: SessionRecord) {
    this.#session = session
    this.element = section('Files', this.#search, this.#list, this.#message, this.#pager)
    this.#search.addEventListener('input', () => {
      this.#cursors = ['']
      this.refreshSoon()
    })
    void this.#load()
    setInterval(() => document.hidden || this.refreshSoon(), 60_000)
  }

  changed(file: FileRecord): void {
    const row = this.#rows.get(file.id)
    if (row) row.update(file)
    else this.refreshSoon()
  }

  refreshSoon(): void {
    this.#timer ??= setTimeout(() => {
      this.#timer = undefined
      void this.#load()
    }, SETTLE)
  }

  #turnTo(cursors: string[]): void {
    this.#cursors = cursors
    void this.#load()
  }

  async #load(): Promise<void> {
    this.#loading.abort()
    this.#loading = new AbortController()
    const { signal } = this.#loading
    const search = this.#search.value.trim()
    const query = new URLSearchParams({
      order: 'newest',
      limit: String(PAGE_SIZE),
      search,
      cursor: this.#cursors.at(-1) ?? '',
    })
    try {
      const page = await requestJson<FilePage>(`api/files?${query}`, { signal })
      if (page.files.length === 0 && this.#cursors.length > 1) return this.#turnTo(this.#cursors.slice(0, -1))
      this.#show(page)
      this.#message.hidden = page.files.length > 0
      fill(
        this.#message,
        search ? `No file has ${quoted(search)} in its name.` : 'No files yet. What you upload appears here.',
      )
    } catch (error) {
      if (signal.aborted) return
      this.#message.hidden = false
      fill(
        this.#message,
        `The list could not be loaded. ${messageOf(error)} `,
        button('Try again', () => this.#load()),
      )
    }
  }

  #show({ files, cursor }: FilePage): void {
    const { scopes } = this.#session
    const onDeleted = (): void => {
      this.#search.focus()
      void this.#load()
    }
    const rights = {
      mayDelete: scopes.some((scope) => scope !== 'read'),
      showsOwner: scopes.includes('admin'),
      onDeleted,
    }
    const rows = new Map(files.map((file) => [file.id, this.#rows.get(file.id) ?? new FileRow(file, rights)]))
    for (const [id, row] of this.#rows) if (!rows.has(id)) row.element.remove()
    // Rows that stay are never moved, which would stop a player and drop the focus.
    for (const [index, file] of files.entries()) {
      const row = rows.get(file.id) as FileRow
      row.update(file)
      if (!row.element.parentNode) this.#list.insertBefore(row.element, this.#list.children[index] ?? null)
    }
    this.#rows = rows
    this.#next = cursor
    this.#list.hidden = files.length === 0
    this.#newer.disabled = this.#cursors.length === 1
    this.#older.disabled = cursor === null
    this.#pager.hidden = this.#newer.disabled && this.#older.disabled
    fill(this.#page, `Page ${this.#cursors.length}`)
  }
}
