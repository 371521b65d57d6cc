/** What someone without an account sees at a link. */

import type { FileRecord, SessionRecord, SharedFolder } from '../protocol/record.js'
import { formatSize, printable } from '../protocol/text.js'
import { ask, fileUrl, ROOT } from './api.js'
import { Browser } from './browse/browser.js'
import { element, notice } from './dom.js'
import { encryptionNote } from './encrypted.js'
import { countOf, facts, formatAmount, formatDate } from './format.js'
import { preview, previewVerb } from './preview.js'
import { Uploader } from './upload/uploader.js'

type Link = NonNullable<SessionRecord['link']>

export async function sharePage(link: Link): Promise<HTMLElement[]> {
  if (link.folder) return folderPage(link, link.folder)
  const file = await ask<FileRecord>(`api/files/${encodeURIComponent(link.fileId ?? '')}`)
  if (file.failure) throw new Error(file.failure)
  const name = printable(file.name)
  document.title = `${name} · Longhaul`
  const isWhole = file.state !== 'receiving'
  return [
    notice(
      name,
      element('p', { class: 'faint' }, facts(formatSize(file.size ?? file.offset), termsOf(link))),
      messageOf(link),
      encryptionNote(file.name),
      isWhole && previewVerb(file) && preview(file, false),
      isWhole
        ? element('a', { class: 'button primary', href: fileUrl(file.id), download: true }, 'Download')
        : element(
            'p',
            {},
            `It is still being uploaded: ${formatAmount(file.offset, file.size)}. Reload this page later.`,
          ),
      file.sha256 && element('p', { class: 'faint' }, 'SHA-256 ', element('code', {}, file.sha256)),
    ),
  ]
}

function folderPage(link: Link, { name, prefix, files, size }: SharedFolder): HTMLElement[] {
  document.title = `${printable(name)} · Longhaul`
  const about = element(
    'p',
    { class: 'faint' },
    facts(countOf(files, 'file'), formatSize(size), termsOf(link)),
  )
  const all = element('a', { class: 'button primary', href: `${ROOT}zip`, download: true }, 'Download all')
  const heading = element(
    'div',
    { class: 'spread' },
    element('div', {}, element('h2', {}, printable(name)), about),
    all,
  )
  return [
    element('section', { class: 'card stack' }, heading, messageOf(link)),
    new Browser({ top: { prefix, name }, isGuest: true, showsOwner: false }).element,
  ]
}

export function invitationPage(link: Link): HTMLElement[] {
  document.title = 'Send files · Longhaul'
  const { zone, jobs } = guestUploader(link.owner)
  const title = link.owner
    ? `${printable(link.owner)} invites you to send files`
    : 'You are invited to send files'
  const terms = `Up to ${formatSize(link.maxSize ?? 0)} in all, until ${formatDate(link.expiresAt)}.`
  return [
    element(
      'section',
      { class: 'card stack' },
      element('div', {}, element('h2', {}, title), element('p', { class: 'faint' }, terms)),
      messageOf(link),
    ),
    zone,
    jobs,
  ]
}

/** An expired invitation takes nothing new, but what this browser has begun may finish. */
export function leftoverJobs(): HTMLElement {
  return guestUploader(null).jobs
}

function guestUploader(owner: string | null): Uploader {
  const recipient = owner ? `${owner} at ${location.host}` : location.host
  return new Uploader({
    owner: '',
    user: undefined,
    recipient,
    hint: 'If the connection drops, the upload carries on by itself.',
  })
}

function termsOf({ owner, expiresAt }: Link): string {
  return `shared ${owner ? `by ${printable(owner)}` : 'with you'} until ${formatDate(expiresAt)}`
}

function messageOf({ message }: Link): HTMLElement | undefined {
  return message
    ? element(
        'blockquote',
        {},
        message
          .split(/\r?\n/)
          .map((line) => printable(line.replaceAll('\t', ' ')))
          .join('\n'),
      )
    : undefined
}
