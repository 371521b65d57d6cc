import type { FilePage, FileRecord, FolderRecord } from '../../protocol/record.js'
import { formatSize, printable } from '../../protocol/text.js'
import { ask, explain, fileUrl } from '../api.js'
import { actions, button, element, fill, setText } from '../dom.js'
import { encryptionNote } from '../encrypted.js'
import { countOf, facts, formatAge, formatAmount, formatDate } from '../format.js'
import { preview, previewVerb, thumbnail } from '../preview.js'

const MOST_VERSIONS = 100

export type Listed = (FileRecord & { versions?: number }) | FolderRecord

/** What its viewer may do with a row. */
export interface RowPowers {
  showsOwner: boolean
  onSelect?(listed: Listed, isSelected: boolean): void
  download?(chosen: Listed[]): void
  share?(chosen: Listed[]): void
  remove?(chosen: Listed[]): void
}

export function isFile(listed: Listed): listed is FileRecord {
  return 'id' in listed
}

export function folderHash(prefix: string): string {
  return `#/${encodeURIComponent(prefix).replaceAll('%2F', '/')}`
}

/** One file or folder. It is updated in place, so that a player or an open detail survives a refresh. */
export class Row {
  readonly element: HTMLElement
  readonly checkbox: HTMLInputElement | undefined
  listed: Listed
  readonly #powers: RowPowers
  readonly #facts = element('div', { class: 'facts' })
  readonly #digest = element('details', { class: 'facts', hidden: true })
  readonly #versionCount = element('summary')
  readonly #versionList = element('ul')
  readonly #versions = element(
    'details',
    { class: 'wide versions', hidden: true },
    this.#versionCount,
    this.#versionList,
  )
  readonly #forWholeFile: (HTMLElement | undefined)[]

  /** `prefix` is the part of its name that goes without saying. */
  constructor(listed: Listed, prefix: string, powers: RowPowers) {
    this.listed = listed
    this.#powers = powers
    const file = isFile(listed) ? listed : undefined
    const name = file?.partial
      ? 'A part of a parallel upload'
      : printable(listed.name.slice(prefix.length) || listed.name)
    const labelled = (text: string): Record<string, string> => ({ 'aria-label': `${text} ${name}` })
    const offer = (text: string, act: RowPowers['share'], more = {}): HTMLElement | undefined =>
      act && button(text, () => act([this.listed]), { ...labelled(text), ...more })
    this.checkbox = powers.onSelect && element('input', { type: 'checkbox', ...labelled('Select') })
    this.checkbox?.addEventListener('change', () =>
      powers.onSelect?.(this.listed, this.checkbox?.checked === true),
    )
    this.#forWholeFile = [
      file && this.#previewButton(file, name),
      file
        ? element(
            'a',
            { class: 'button', href: fileUrl(file.id), download: true, ...labelled('Download') },
            'Download',
          )
        : offer('Download', powers.download),
      file?.kind ? undefined : offer('Share', powers.share),
    ]
    const title = file
      ? element('div', { class: 'name' }, name)
      : element('a', { class: 'name', href: folderHash(listed.name) }, name)
    this.element = element(
      'li',
      { class: 'row' },
      element(
        'div',
        { class: 'lead' },
        this.checkbox,
        file && thumbnail(file),
        element('div', {}, title, this.#facts, file && encryptionNote(file.name), this.#digest),
      ),
      actions(
        ...this.#forWholeFile,
        offer('Delete', file?.published ? undefined : powers.remove, { class: 'danger' }),
      ),
      this.#versions,
    )
    this.#versions.addEventListener('toggle', () => this.#loadVersions())
    this.update(listed)
  }

  update(listed: Listed): void {
    this.listed = listed
    if (isFile(listed)) this.#updateFile(listed)
    else {
      setText(this.#facts, factsOfFolder(listed))
      this.#facts.classList.toggle('danger', listed.damagedFiles !== undefined)
    }
  }

  #updateFile(listed: FileRecord & { versions?: number }): void {
    const { state, sha256, versions = 1 } = listed
    setText(this.#facts, factsOf(listed, this.#powers.showsOwner))
    this.#facts.classList.toggle('danger', state === 'failed')
    for (const control of this.#forWholeFile)
      if (control) control.hidden = state === 'receiving' || state === 'failed'
    const count = countOf(versions - 1, 'other version')
    if (count !== this.#versionCount.textContent) void this.#loadVersions()
    setText(this.#versionCount, count)
    this.#versions.hidden = versions === 1
    if (!sha256 || !this.#digest.hidden) return
    fill(
      this.#digest,
      element('summary', {}, 'SHA-256 ', element('code', {}, `${sha256.slice(0, 12)}…`)),
      element('code', {}, sha256),
    )
    this.#digest.hidden = false
  }

  #previewButton(file: FileRecord, name: string): HTMLElement | undefined {
    const verb = previewVerb(file)
    if (!verb) return undefined
    let shown: HTMLElement | undefined
    const toggle = (): void => {
      shown?.remove()
      shown = shown ? undefined : this.element.appendChild(preview(file, true))
      made.textContent = shown ? 'Close' : verb
      made.setAttribute('aria-label', `${made.textContent} ${name}`)
    }
    const made = button(verb, toggle, { 'aria-label': `${verb} ${name}` })
    return made
  }

  async #loadVersions(): Promise<void> {
    if (!this.#versions.open) return
    const { name, id } = this.listed as FileRecord
    const prefix = name.slice(0, name.lastIndexOf('/') + 1)
    try {
      const { files } = await ask<FilePage>(
        `api/files?${new URLSearchParams({ name, limit: String(MOST_VERSIONS) })}`,
      )
      const others = files.filter((file) => file.id !== id && !file.partial)
      fill(
        this.#versionList,
        ...others.map((file) => new Row(file, prefix, { ...this.#powers, onSelect: undefined }).element),
      )
    } catch (error) {
      fill(this.#versionList, element('li', { class: 'danger' }, explain(error)))
    }
  }
}

function factsOf(file: FileRecord, showsOwner: boolean): string {
  const { state, offset, size, createdAt, expiresAt, owner, failure, invitation, kind } = file
  return facts(
    state === 'receiving'
      ? `Unfinished, ${formatAmount(offset, size)}`
      : kind
        ? 'Symbolic link'
        : formatSize(offset),
    file.published ? 'published' : state === 'verifying' && 'verifying',
    formatAge(createdAt),
    showsOwner && owner && printable(owner),
    invitation && 'through an invitation',
    state === 'ready' && expiresAt && `kept until ${formatDate(expiresAt)}`,
    failure,
  )
}

function factsOfFolder({ files, size, createdAt, damagedFiles, isLarger }: FolderRecord): string {
  return facts(
    `${isLarger ? 'Over ' : ''}${countOf(files, 'file')}`,
    `${isLarger ? 'over ' : ''}${formatSize(size)}`,
    formatAge(createdAt),
    damagedFiles !== undefined && `${damagedFiles} damaged`,
  )
}
