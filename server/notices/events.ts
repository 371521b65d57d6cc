/** The two things that a link's maker is told of, as an e-mail and as a hook. */
import { createHash } from 'node:crypto'
import { type DownloadRecord, progressOf, type SubmissionRecord } from '../../protocol/handover.js'
import { formatSize, printable, quoted } from '../../protocol/text.js'
import type { Upload } from '../../storage/upload.js'
import type { Link } from '../access/links.js'
import type { LinkPayload } from '../hooks/payload.js'

const LONGEST_NAME = 200

export type LinkEvent = {
  link: Link
  /** Tells it from the link's other events, and is the same if it is reported again. */
  key: string
  /** It has happened only once this upload is finished. */
  upload?: Upload
} & ({ submission: SubmissionRecord } | { download: DownloadRecord; name: string })

export function idOf({ link, key }: LinkEvent): string {
  return createHash('sha256').update(`${link.id} ${key}`).digest('hex').slice(0, 32)
}

export function hookOf(event: LinkEvent): LinkPayload {
  const Link = { ID: event.link.id, Owner: event.link.owner }
  if ('download' in event) {
    const { address, size, completedAt } = event.download
    const Download = { Name: event.name, Size: size, RemoteAddr: address, CompletedAt: completedAt }
    return { Type: 'share-downloaded', Event: { Link, Download } }
  }
  const { id, from = null, message = null, folder, received, finishedAt } = event.submission
  const Submission = {
    ID: id,
    From: from,
    Message: message,
    Folder: folder,
    Files: received.files,
    Size: received.size,
    FinishedAt: finishedAt,
  }
  return { Type: 'submission-finished', Event: { Link, Submission } }
}

/** Plain text, in which a sender's words are always marked as theirs. It holds no link's secret. */
export function mailOf(event: LinkEvent, home: string | undefined): { subject: string; text: string } {
  const { id } = event.link
  const where = home ? `${home}/` : "the server's page"
  if ('download' in event) {
    const { address, size, verified } = event.download
    const name = quoted(event.name.slice(0, LONGEST_NAME))
    return {
      subject: `${name} has been downloaded`,
      text: paragraphs(
        `All of ${name} (${formatSize(size)}) has been downloaded through your link, from the address ${printable(address)}.`,
        verified && 'The receiver has reported that every SHA-256 agreed.',
        `Later downloads are shown under "Links" at ${where}, and by:\n  longhaul link show ${id}`,
      ),
    }
  }
  const { submission } = event
  const sender = submission.from
    ? `somebody who gives their name as ${quoted(submission.from)}`
    : 'somebody who gives no name'
  const folder = submission.folder && `\nIt is in the folder ${quoted(submission.folder)}.`
  const note = submission.message?.split(/\r?\n/).map((line) => `> ${printable(line)}`)
  return {
    subject: submission.from ? `Files from ${quoted(submission.from)} have arrived` : 'Files have arrived',
    text: paragraphs(
      `Files have come through your invitation, from ${sender}.\nThe submission is ${progressOf(submission)}.${folder}`,
      note && `They wrote:\n${note.join('\n')}`,
      `Download them under "Links" at ${where}, or with:\n  longhaul download submission:${submission.id}`,
    ),
  }
}

export function paragraphs(...texts: (string | false | undefined)[]): string {
  return texts.filter(Boolean).join('\n\n')
}
