import type { FileRecord } from '../protocol/record.js'
import { formatSize, printable } from '../protocol/text.js'
import { filePath, ROOT } from './api.js'
import { confirmDeletion, offerShare } from './dialogs.js'
import { button, element, fill } from './dom.js'
import { formatAge, formatAmount, formatDate } from './format.js'
import { isPlayable, player } from './player.js'

interface RowRights {
  mayDelete: boolean
  showsOwner: boolean
  onDeleted(): void
}

/** One stored file. It is updated in place, so that a player or an open detail survives a refresh. */
export class FileRow {
  readonly element: HTMLElement
  readonly #rights: RowRights
  readonly #facts = element('div', { class: 'facts' })
  readonly #digest = element('details', { class: 'facts', hidden: true })
  readonly #forWholeFile: HTMLElement[]

  constructor(file: FileRecord, rights: RowRights) {
    this.#rights = rights
    const name = file.partial ? 'A part of a parallel upload' : printable(file.name)
    const labelled = (text: string): Record<string, string> => ({ 'aria-label': `${text} ${name}` })
    let playing: HTMLElement | undefined
    const toggle = (): void => {
      playing?.remove()
      playing = playing ? undefined : this.element.appendChild(player(file, true))
      play.textContent = playing ? 'Close' : 'Play'
      play.setAttribute('aria-label', `${play.textContent} ${name}`)
    }
    const play = button('Play', toggle, labelled('Play'))
    this.#forWholeFile = [
      ...(isPlayable(file) ? [play] : []),
      element(
        'a',
        { class: 'button', href: ROOT + filePath(file.id), download: true, ...labelled('Download') },
        'Download',
      ),
      button('Share', () => offerShare(file), labelled('Share')),
    ]
    const remove =
      rights.mayDelete &&
      button('Delete', () => confirmDeletion(file, rights.onDeleted), {
        class: 'danger',
        ...labelled('Delete'),
      })
    this.element = element(
      'li',
      { class: 'row' },
      element('div', {}, element('div', { class: 'name' }, name), this.#facts, this.#digest),
      element('div', { class: 'actions' }, ...this.#forWholeFile, remove),
    )
    this.update(file)
  }

  update(file: FileRecord): void {
    const { state, offset, size, sha256, createdAt, expiresAt, owner, failure } = file
    const facts = [
      state === 'receiving' ? `Unfinished, ${formatAmount(offset, size)}` : formatSize(offset),
      state === 'verifying' && 'verifying',
      formatAge(createdAt),
      this.#rights.showsOwner && owner && printable(owner),
      state === 'ready' && expiresAt && `kept until ${formatDate(expiresAt)}`,
      failure,
    ]
    fill(this.#facts, facts.filter(Boolean).join(' · '))
    this.#facts.classList.toggle('danger', state === 'failed')
    for (const control of this.#forWholeFile) control.hidden = state === 'receiving' || state === 'failed'
    if (!sha256 || !this.#digest.hidden) return
    fill(
      this.#digest,
      element('summary', {}, 'SHA-256 ', element('code', {}, `${sha256.slice(0, 12)}…`)),
      element('code', {}, sha256),
    )
    this.#digest.hidden = false
  }
}
