import type { FilePage, LinkRecord } from '../../protocol/record.js'
import { formatSize, printable } from '../../protocol/text.js'
import { ask, explain } from '../api.js'
import { Row } from '../browse/rows.js'
import {
  actions,
  announce,
  button,
  element,
  fill,
  openDialog,
  problemLine,
  reporting,
  section,
  setText,
} from '../dom.js'
import { countOf, facts, formatAge, formatAmount, formatDate } from '../format.js'
import { Refresher } from '../refresher.js'
import { copy, offerExtension, showLink } from './offer.js'

const STEP = 20

/** The caller's share and invitation links, newest first. */
export class LinkList {
  readonly element: HTMLElement
  readonly refresher = new Refresher((signal) => this.#load(signal))
  readonly #viewer: { mayRead: boolean; isAdmin: boolean }
  readonly #list = element('ul')
  readonly #problem = problemLine()
  readonly #more = button('Show more links', () => {
    this.#shown += STEP
    void this.refresher.now()
  })
  #shown = STEP
  /** By the link as text, so that a row is made again only when it has changed. */
  #rows = new Map<string, HTMLElement>()

  constructor(viewer: { mayRead: boolean; isAdmin: boolean }) {
    this.#viewer = viewer
    this.element = section('Links', undefined, this.#list, this.#problem, this.#more)
    this.element.hidden = true
    void this.refresher.now()
  }

  async #load(signal: AbortSignal): Promise<void> {
    try {
      const { links } = await ask<{ links: LinkRecord[] }>('api/links?expired=1')
      if (signal.aborted) return
      const shown = links.toReversed().slice(0, this.#shown)
      const keys = shown.map((link) => JSON.stringify(link) + this.#factsOf(link))
      if (String(keys) !== String([...this.#rows.keys()])) {
        this.#rows = new Map(
          shown.map((link, index) => [
            keys[index] as string,
            this.#rows.get(keys[index] as string) ?? this.#rowOf(link),
          ]),
        )
        fill(this.#list, ...this.#rows.values())
      }
      this.element.hidden = links.length === 0
      this.#more.hidden = links.length <= this.#shown
      fill(this.#problem)
    } catch (error) {
      fill(this.#problem, `The links could not be loaded. ${explain(error)}`)
    }
  }

  #factsOf({
    kind,
    folder,
    received = 0,
    maxSize,
    downloadedAt,
    expiresAt,
    hasPassword,
    owner,
  }: LinkRecord): string {
    return facts(
      folder && `${countOf(folder.files, 'file')}, ${formatSize(folder.size)}`,
      kind === 'invite'
        ? `${formatAmount(received, maxSize)} came in`
        : downloadedAt
          ? `last downloaded ${formatAge(downloadedAt)}`
          : 'not downloaded yet',
      `${Date.parse(expiresAt) > Date.now() ? 'until' : 'expired'} ${formatDate(expiresAt)}`,
      hasPassword && 'with a password',
      this.#viewer.isAdmin && owner && printable(owner),
    )
  }

  #rowOf(link: LinkRecord): HTMLElement {
    const title = titleOf(link)
    const labelled = (text: string): Record<string, string> => ({ 'aria-label': `${text}: ${title}` })
    const changed = (): void => void this.refresher.now()
    const copying = button(
      'Copy',
      async () => ((await copy(link)) ? setText(copying, 'Copied') : showLink(link)),
      labelled('Copy'),
    )
    return element(
      'li',
      { class: 'row' },
      element(
        'div',
        {},
        element('div', { class: 'name' }, title),
        element('div', { class: 'facts' }, this.#factsOf(link)),
        link.message &&
          element('div', { class: 'facts clipped' }, printable(link.message.split('\n')[0] as string)),
      ),
      actions(
        copying,
        button('Extend', () => offerExtension(link, changed), labelled('Extend')),
        button('Revoke', () => confirmRevoking(link, changed), { class: 'danger', ...labelled('Revoke') }),
      ),
      this.#viewer.mayRead && Boolean(link.received) && arrivalsOf(link),
    )
  }
}

function titleOf({ kind, into, folder, fileName }: LinkRecord): string {
  if (kind === 'invite') return into ? `Invitation into ${printable(into)}` : 'Invitation'
  return `Share of ${printable(folder?.name ?? fileName ?? 'a deleted file')}`
}

function arrivalsOf({ id }: LinkRecord): HTMLElement {
  const [list, problem] = [element('ul'), problemLine()]
  let cursor = ''
  const load = reporting(problem, async () => {
    const page = await ask<FilePage>(
      `api/files?${new URLSearchParams({ invitation: id, order: 'newest', limit: String(STEP), cursor })}`,
    )
    list.append(
      ...page.files.map(
        (file) => new Row({ ...file, invitation: undefined }, '', { showsOwner: false }).element,
      ),
    )
    cursor = page.cursor ?? ''
    more.hidden = page.cursor === null
  })
  const more = button('Show more files', load, { hidden: true })
  const details = element(
    'details',
    { class: 'wide versions' },
    element('summary', {}, 'What came in'),
    list,
    problem,
    more,
  )
  details.addEventListener('toggle', () => list.childElementCount === 0 && load())
  return details
}

function confirmRevoking(link: LinkRecord, onChange: () => void): void {
  const problem = problemLine()
  openDialog('Revoke the link?', (close) => {
    const revoke = reporting(problem, async () => {
      await ask(`api/links/${link.id}`, 'DELETE')
      close()
      announce('The link is revoked.')
      onChange()
    })
    return [
      element('p', {}, `${titleOf(link)}: it stops working at once, for good. No file is deleted.`),
      problem,
      actions(button('Keep', close), button('Revoke', revoke, { class: 'danger' })),
    ]
  })
}
