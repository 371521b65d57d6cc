/** What someone without an account sees at a link. */
import type { FileRecord, SessionRecord, SharedFolder } from '../protocol/record.js'
import { formatSize, printable } from '../protocol/text.js'
import { filePath, ROOT, requestJson } from './api.js'
import { element, notice } from './dom.js'
import { formatAmount, formatDate } from './format.js'
import { isPlayable, player } from './player.js'
import { Uploader } from './upload/uploader.js'

type Link = NonNullable<SessionRecord['link']>

export async function sharePage(link: Link): Promise<HTMLElement[]> {
  if (link.folder) return [folderCard(link.folder, link.expiresAt)]
  const file = await requestJson<FileRecord>(`api/${filePath(link.fileId ?? '')}`)
  if (file.failure) throw new Error(file.failure)
  const name = printable(file.name)
  document.title = `${name} · Longhaul`
  const isWhole = file.state !== 'receiving'
  const download = element(
    'a',
    { class: 'button primary', href: ROOT + filePath(file.id), download: true },
    'Download',
  )
  return [
    notice(
      name,
      element(
        'p',
        { class: 'faint' },
        `${formatSize(file.size ?? file.offset)} · shared with you until ${formatDate(link.expiresAt)}`,
      ),
      isWhole && isPlayable(file) && player(file, false),
      isWhole
        ? download
        : element(
            'p',
            {},
            `It is still being uploaded: ${formatAmount(file.offset, file.size)}. Reload this page later.`,
          ),
      file.sha256 && element('p', { class: 'faint' }, 'SHA-256 ', element('code', {}, file.sha256)),
    ),
  ]
}

function folderCard({ name, files, size }: SharedFolder, expiresAt: string): HTMLElement {
  document.title = `${printable(name)} · Longhaul`
  const count = `${files.toLocaleString()} ${files === 1 ? 'file' : 'files'}`
  return notice(
    printable(name),
    element(
      'p',
      { class: 'faint' },
      `${count} · ${formatSize(size)} · shared with you until ${formatDate(expiresAt)}`,
    ),
    element('a', { class: 'button primary', href: `${ROOT}zip`, download: true }, 'Download all'),
  )
}

export function invitationPage(link: Link): HTMLElement[] {
  document.title = 'Send files · Longhaul'
  const terms = `You are invited to send up to ${formatSize(link.maxSize ?? 0)}, until ${formatDate(link.expiresAt)}.`
  return new Uploader('', `${terms} If the connection drops, the upload carries on by itself.`).elements
}
