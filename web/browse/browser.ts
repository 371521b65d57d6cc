import { askJson } from '../../client/api/requests.js'
import type { FilePage, FileRecord, FolderPage } from '../../protocol/record.js'
import { printable, quoted } from '../../protocol/text.js'
import { explain, PageCall, ROOT } from '../api.js'
import { button, element, fill, section } from '../dom.js'
import { Refresher } from '../refresher.js'
import { folderHash, isFile, type Listed, Row, type RowPowers } from './rows.js'
import { Selection } from './selection.js'

const PAGE_SIZE = 50
const ORDERS = {
  name: 'By name',
  newest: 'Newest first',
  oldest: 'Oldest first',
  largest: 'Largest first',
  smallest: 'Smallest first',
}

interface BrowserOptions extends Omit<RowPowers, 'onSelect'> {
  /** Where it starts, and what that is called. */
  top: { prefix: string; name: string }
  /** Someone at a link can neither search nor select. */
  isGuest: boolean
  note?: HTMLElement
}

/** Files by folder, a page at a time. The folder is in the address, so the browser's Back works. */
export class Browser {
  readonly element: HTMLElement
  readonly refresher = new Refresher((signal) => this.#load(signal))
  readonly #options: BrowserOptions
  readonly #search = element('input', {
    type: 'search',
    placeholder: 'Search all folders',
    'aria-label': 'Search by name',
  })
  readonly #order = element(
    'select',
    { 'aria-label': 'Order' },
    ...Object.entries(ORDERS).map(([value, text]) => element('option', { value }, text)),
  )
  readonly #path = element('nav', { class: 'path', 'aria-label': 'Folder', tabindex: -1 })
  readonly #selection: Selection | undefined
  readonly #list = element('ul')
  readonly #message = element('p', { class: 'empty', role: 'status' }, 'Loading…')
  readonly #page = element('span', { class: 'faint' })
  readonly #previous = button('Previous', () => this.#turnTo(this.#cursors.slice(0, -1)))
  readonly #following = button('Next', () => this.#next && this.#turnTo([...this.#cursors, this.#next]))
  readonly #pager = element(
    'nav',
    { class: 'spread', 'aria-label': 'Pages', hidden: true },
    this.#previous,
    this.#page,
    this.#following,
  )
  #rows = new Map<string, Row>()
  /** One for each page up to this one. */
  #cursors = ['']
  #next: string | null = null

  constructor(options: BrowserOptions) {
    this.#options = options
    this.#selection = options.isGuest ? undefined : new Selection(options, () => [...this.#rows.values()])
    const tools = element('div', { class: 'actions' }, !options.isGuest && this.#search, this.#order)
    this.element = section(
      'Files',
      tools,
      element('div', { class: 'spread' }, this.#path, options.note),
      this.#selection?.element,
      this.#list,
      this.#message,
      this.#pager,
    )
    this.#search.addEventListener('input', () => this.#start())
    this.#order.addEventListener('change', () => this.#turnTo(['']))
    addEventListener('hashchange', () => {
      this.#search.value = ''
      this.#start()
      this.#path.focus()
    })
    this.#start()
  }

  changed(file: FileRecord): void {
    const row = [...this.#rows.values()].find(({ listed }) => isFile(listed) && listed.id === file.id)
    row?.update({ ...row.listed, ...file })
    if (!row || file.state === 'ready') this.refresher.soon()
  }

  /** After a deletion, which may have taken the focus with it. */
  reload(): void {
    this.#selection?.clear()
    this.#path.focus()
    void this.refresher.now()
  }

  get #prefix(): string {
    const { prefix } = this.#options.top
    const given = new URLSearchParams(`p=${location.hash.slice(2)}`).get('p') ?? ''
    return given.startsWith(prefix) && given.endsWith('/') ? given : prefix
  }

  #start(): void {
    const { top } = this.#options
    const isSearch = this.#search.value.trim() !== ''
    const segments = isSearch ? [] : (this.#prefix.slice(top.prefix.length).match(/[^/]*\//g) ?? [])
    const steps = [top.name, ...segments.map((segment) => segment.slice(0, -1) || '/')].map((name, depth) =>
      depth === segments.length
        ? element('strong', { 'aria-current': 'location' }, printable(name))
        : element('a', { href: folderHash(top.prefix + segments.slice(0, depth).join('')) }, printable(name)),
    )
    fill(this.#path, ...steps)
    this.#order.disabled = isSearch
    this.#selection?.clear()
    this.#turnTo([''])
  }

  #turnTo(cursors: string[]): void {
    this.#cursors = cursors
    this.#next = null
    void this.refresher.now()
  }

  async #load(signal: AbortSignal): Promise<void> {
    const [search, prefix] = [this.#search.value.trim(), this.#prefix]
    const query = new URLSearchParams({
      ...(search ? { search, order: 'newest' } : { prefix, order: this.#order.value }),
      limit: String(PAGE_SIZE),
      cursor: this.#cursors.at(-1) ?? '',
    })
    try {
      const page = await askJson<FilePage & Partial<FolderPage>>(
        new PageCall(signal),
        ROOT,
        `api/${search ? 'files' : 'folder'}?${query}`,
      )
      const listed = [...(page.folders ?? []), ...page.files]
      if (listed.length === 0 && this.#cursors.length > 1 && !page.cursor)
        return this.#turnTo(this.#cursors.slice(0, -1))
      this.#show(listed, search ? '' : prefix, page.cursor)
      this.#message.hidden = listed.length > 0
      const nothing =
        prefix || this.#options.isGuest ? 'Nothing is here.' : 'No files yet. What you upload appears here.'
      fill(this.#message, search ? `No file has ${quoted(search)} in its name.` : nothing)
    } catch (error) {
      if (signal.aborted) return
      this.#message.hidden = false
      fill(
        this.#message,
        `The list could not be loaded. ${explain(error)} `,
        button('Try again', () => this.refresher.now()),
      )
    }
  }

  #show(all: Listed[], prefix: string, next: string | null): void {
    const powers = { ...this.#options, onSelect: this.#selection?.set }
    const rows = new Map<string, Row>()
    for (const listed of all) {
      const key = JSON.stringify([prefix, isFile(listed) && listed.id, listed.name])
      const row = this.#rows.get(key) ?? new Row(listed, prefix, powers)
      row.update(listed)
      rows.set(key, row)
    }
    for (const [key, row] of this.#rows) if (!rows.has(key)) row.element.remove()
    // A row that is in its place is not moved, which would stop a player and drop the focus.
    for (const [index, row] of [...rows.values()].entries())
      if (this.#list.children[index] !== row.element)
        this.#list.insertBefore(row.element, this.#list.children[index] ?? null)
    this.#rows = rows
    this.#next = next
    this.#selection?.update()
    this.#previous.disabled = this.#cursors.length === 1
    this.#following.disabled = next === null
    this.#pager.hidden = this.#previous.disabled && this.#following.disabled
    fill(this.#page, `Page ${this.#cursors.length}`)
  }
}
