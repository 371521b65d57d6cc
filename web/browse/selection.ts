import { actions, button, element, setText } from '../dom.js'
import { isFile, type Listed, type Row, type RowPowers } from './rows.js'

/** In a folder a row is a name, whichever version that comes to mean. In a search it is one version. */
const keyOf = (listed: Listed): string =>
  isFile(listed) && !('versions' in listed) ? listed.id : `/${listed.name}`

/** The ticked rows of one folder, on all its pages, and what can be done with them. */
export class Selection {
  readonly element: HTMLElement
  readonly #rows: () => Row[]
  readonly #chosen = new Map<string, Listed>()
  readonly #all = element('input', { type: 'checkbox' })
  readonly #count = element('span', { class: 'faint', role: 'status' })
  readonly #buttons: HTMLButtonElement[]

  constructor({ download, share, remove }: RowPowers, rows: () => Row[]) {
    this.#rows = rows
    const offered = [
      ['Download', download],
      ['Share', share],
      ['Delete', remove],
    ] as const
    this.#buttons = offered.flatMap(([text, act]) =>
      act
        ? [
            button(text, () => act([...this.#chosen.values()]), {
              'aria-label': `${text} the selection`,
              class: act === remove && 'danger',
            }),
          ]
        : [],
    )
    this.#all.addEventListener('change', () => {
      const { checked } = this.#all
      for (const { listed } of rows()) this.set(listed, checked)
    })
    this.element = element(
      'div',
      { class: 'spread selection' },
      element('label', { class: 'lead' }, this.#all, 'Select all on this page'),
      actions(this.#count, ...this.#buttons),
    )
  }

  readonly set = (listed: Listed, isSelected: boolean): void => {
    if (isSelected) this.#chosen.set(keyOf(listed), listed)
    else this.#chosen.delete(keyOf(listed))
    this.update()
  }

  clear(): void {
    this.#chosen.clear()
    this.update()
  }

  update(): void {
    const rows = this.#rows()
    for (const { listed, checkbox } of rows) {
      const isChosen = this.#chosen.has(keyOf(listed))
      if (isChosen) this.#chosen.set(keyOf(listed), listed)
      if (checkbox) checkbox.checked = isChosen
    }
    const { size } = this.#chosen
    this.element.hidden = rows.length === 0
    this.#all.checked = rows.every(({ checkbox }) => checkbox?.checked)
    this.#all.indeterminate = size > 0 && !this.#all.checked
    setText(this.#count, size > 0 ? `${size} selected` : '')
    for (const target of this.#buttons) target.hidden = size === 0
  }
}
