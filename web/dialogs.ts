import type { FileRecord, LinkRecord } from '../protocol/record.js'
import { messageOf, printable } from '../protocol/text.js'
import { MiB } from '../protocol/wire.js'
import { filePath, ROOT, request, requestJson } from './api.js'
import { announce, button, element, fill, openDialog } from './dom.js'
import { formatDate } from './format.js'

const DAY = 86_400
const LIFETIMES: [string, number][] = [
  ['7 days', 7 * DAY],
  ['1 hour', 3600],
  ['1 day', DAY],
  ['30 days', 30 * DAY],
]
const SIZES = [10, 1, 100, 1024].map((gibibytes): [string, number] => [
  `${gibibytes} GiB`,
  gibibytes * 1024 * MiB,
])

export function confirmDeletion(file: FileRecord, onDeleted: () => void): void {
  const problem = element('p', { class: 'danger', role: 'alert' })
  openDialog(`Delete ${printable(file.name)}?`, (close) => {
    const remove = reporting(problem, async () => {
      await request(filePath(file.id), { method: 'DELETE' })
      close()
      announce(`Deleted ${file.name}.`)
      onDeleted()
    })
    return [
      element('p', {}, 'The file and its share links will be gone for good.'),
      problem,
      element(
        'div',
        { class: 'actions' },
        button('Keep it', close),
        button('Delete', remove, { class: 'danger' }),
      ),
    ]
  })
}

export function offerShare(file: FileRecord): void {
  const about = 'Anyone who has the link can download this file, without an account.'
  offerLink(`Share ${printable(file.name)}`, about, `api/${filePath(file.id)}/shares`, {})
}

export function offerInvitation(): void {
  const about = 'Anyone who has the link can send you files, and sees none of yours.'
  offerLink('Invite someone to send files', about, 'api/invites', { maxSize: choice('Up to', SIZES) })
}

type Choice = { label: HTMLElement; select: HTMLSelectElement }

function choice(text: string, options: [string, number][]): Choice {
  const [[, preferred] = []] = options
  const sorted = options.toSorted((a, b) => a[1] - b[1])
  const select = element(
    'select',
    {},
    ...sorted.map(([name, value]) => element('option', { value, selected: value === preferred }, name)),
  )
  return { label: element('label', {}, text, select), select }
}

function offerLink(title: string, about: string, path: string, extra: Record<string, Choice>): void {
  const choices = Object.entries({ expiresIn: choice('Works for', LIFETIMES), ...extra })
  const body = element('div', { class: 'stack' })
  const problem = element('p', { class: 'danger', role: 'alert' })
  openDialog(title, (close) => {
    const make = reporting(problem, async () => {
      const terms = Object.fromEntries(choices.map(([name, { select }]) => [name, Number(select.value)]))
      showLink(body, await requestJson(path, { method: 'POST', body: JSON.stringify(terms) }), problem, close)
    })
    const actions = element(
      'div',
      { class: 'actions' },
      button('Close', close),
      button('Make the link', make, { class: 'primary' }),
    )
    fill(body, ...choices.map(([, { label }]) => label), actions)
    return [element('p', {}, about), body, problem]
  })
}

function showLink(body: HTMLElement, link: LinkRecord, problem: HTMLElement, close: () => void): void {
  // Behind a proxy, the address that reached this page is the one known to work.
  const url = ROOT + link.url.split('/').slice(-2).join('/')
  const field = element('input', { value: url, readonly: true })
  const copy = button(
    'Copy',
    async () => {
      field.select()
      const isCopied = await navigator.clipboard?.writeText(url).then(
        () => true,
        () => false,
      )
      copy.textContent = isCopied || document.execCommand('copy') ? 'Copied' : 'Press Ctrl+C'
    },
    { class: 'primary' },
  )
  const revoke = reporting(problem, async () => {
    await request(`api/links/${link.id}`, { method: 'DELETE' })
    announce('The link is revoked.')
    close()
  })
  fill(
    body,
    element('label', {}, `Link, good until ${formatDate(link.expiresAt)}`, field),
    element(
      'div',
      { class: 'actions' },
      button('Revoke', revoke, { class: 'danger' }),
      button('Close', close),
      copy,
    ),
  )
  field.focus()
  field.select()
}

function reporting(problem: HTMLElement, action: () => Promise<void>): () => Promise<void> {
  return () => {
    fill(problem)
    return action().catch((error: unknown) => fill(problem, messageOf(error)))
  }
}
