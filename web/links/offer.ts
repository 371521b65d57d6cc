/** The dialogs that make a link, show it, and extend it. */
import { askPatiently } from '../../client/api/requests.js'
import type { LinkRecord } from '../../protocol/record.js'
import { formatSize } from '../../protocol/text.js'
import { LIMITS, MiB } from '../../protocol/wire.js'
import { ask, ROOT } from '../api.js'
import { actions, button, element, fill, openDialog, problemLine, reporting } from '../dom.js'
import { countOf, formatDate } from '../format.js'

const DAY = 86_400

type Field = { label: HTMLElement; read(): string | number | undefined }

function choice(text: string, options: [string, number][], preferred: number): Field {
  const select = element(
    'select',
    {},
    ...options.map(([name, value]) => element('option', { value, selected: value === preferred }, name)),
  )
  return { label: element('label', {}, text, select), read: () => Number(select.value) }
}

function typed(text: string, input: HTMLInputElement | HTMLTextAreaElement): Field {
  return { label: element('label', {}, `${text} (optional)`, input), read: () => input.value || undefined }
}

function lifetime(text: string): Field {
  return choice(
    text,
    [
      ['1 hour', 3600],
      ...[1, 7, 30, 365].map((days): [string, number] => [countOf(days, 'day'), days * DAY]),
    ],
    7 * DAY,
  )
}

function message(): Field {
  return typed('Message', element('textarea', { rows: 3, maxlength: LIMITS.linkMessage }))
}

export function offerShare(title: string, path: string, what: object, onChange: () => void): void {
  const password = typed('Password', element('input', { autocomplete: 'off', spellcheck: 'false' }))
  const fields = { expiresIn: lifetime('Works for'), message: message(), password }
  offerLink(
    `Share ${title}`,
    'Anyone who has the link can download this, without an account.',
    fields,
    (terms, status) => askForLink(path, { ...what, ...terms }, status),
    onChange,
  )
}

export function offerInvitation(onChange: () => void): void {
  const sizes = [1, 10, 100, 1024, 10_240].map((count): [string, number] => [
    formatSize(count * 1024 * MiB),
    count * 1024 * MiB,
  ])
  const fields = {
    expiresIn: lifetime('Works for'),
    maxSize: choice('Up to', sizes, 10_240 * MiB),
    into: typed('Into the folder', element('input')),
    message: message(),
  }
  offerLink(
    'Invite someone to send files',
    'Anyone who has the link can send you files, and sees none of yours.',
    fields,
    (terms) => ask('api/invites', 'POST', terms),
    onChange,
  )
}

export function offerExtension({ id, expiresAt }: LinkRecord, onChange: () => void): void {
  const [field, problem] = [lifetime('Add'), problemLine()]
  openDialog('Extend the link', (close) => {
    const extend = reporting(problem, async () => {
      const left = Math.max(0, Date.parse(expiresAt) - Date.now()) / 1000
      await ask(`api/links/${id}`, 'PATCH', { expiresIn: left + Number(field.read()) })
      close()
      onChange()
    })
    return [
      element('p', {}, `Its end is now ${formatDate(expiresAt)}.`),
      field.label,
      problem,
      actions(button('Close', close), button('Extend', extend, { class: 'primary' })),
    ]
  })
}

/** Published files may have to be hashed first. `status` tells of that, and closing its dialog ends the wait. */
export function askForLink(path: string, body: object, status: HTMLElement): Promise<LinkRecord> {
  const onWaiting = (message: string): void => {
    if (!status.isConnected) throw new Error('The dialog was closed.')
    fill(status, message)
  }
  return askPatiently(() => ask<LinkRecord>(path, 'POST', body), onWaiting).finally(() => fill(status))
}

/** Behind a proxy, the address that reached this page is the one known to work. */
export function urlOf(link: LinkRecord): string {
  return ROOT + link.url.split('/').slice(-2).join('/')
}

/** Without HTTPS there is no clipboard but the selection's, so this can fail. */
export function copy(link: LinkRecord): Promise<boolean> {
  return (
    navigator.clipboard?.writeText(urlOf(link)).then(
      () => true,
      () => false,
    ) ?? Promise.resolve(false)
  )
}

export function showLink(link: LinkRecord): void {
  openDialog('The link', (close) => linkFields(link, close))
}

function offerLink(
  title: string,
  about: string,
  fields: Record<string, Field>,
  make: (terms: object, status: HTMLElement) => Promise<LinkRecord>,
  onChange: () => void,
): void {
  const [body, status, problem] = [
    element('div', { class: 'stack' }),
    element('p', { role: 'status' }),
    problemLine(),
  ]
  openDialog(title, (close) => {
    const submit = reporting(problem, async () => {
      const link = await make(
        Object.fromEntries(Object.entries(fields).map(([name, { read }]) => [name, read()])),
        status,
      )
      fill(body, ...linkFields(link, close))
      body.querySelector('input')?.select()
      onChange()
    })
    fill(
      body,
      ...Object.values(fields).map(({ label }) => label),
      status,
      problem,
      actions(button('Close', close), button('Make the link', submit, { class: 'primary' })),
    )
    return [element('p', {}, about), body]
  })
}

function linkFields(link: LinkRecord, close: () => void): HTMLElement[] {
  const field = element('input', { value: urlOf(link), readonly: true })
  const copyIt = async (): Promise<void> => {
    field.select()
    copying.textContent = (await copy(link)) || document.execCommand('copy') ? 'Copied' : 'Press Ctrl+C'
  }
  const copying = button('Copy', copyIt, { class: 'primary' })
  return [
    element(
      'p',
      { class: 'faint' },
      link.folder && `It has ${countOf(link.folder.files, 'file')}, ${formatSize(link.folder.size)}.`,
    ),
    element('label', {}, `Link, good until ${formatDate(link.expiresAt)}`, field),
    actions(button('Close', close), copying),
  ]
}
