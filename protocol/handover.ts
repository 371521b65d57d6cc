/** What the owner of a link learns of its use: who has sent what, and who has downloaded. */
import { formatSize, quoted } from './text.js'

/** The id of each file of a submission starts with the submission's tag, so no index has to tie the two together. */
export const TAG_LENGTH = 12

/** How often a client says that it is still uploading a folder. */
export const JOB_PULSE = 20_000

/** What one sender sends through an invitation in one go. */
export interface SubmissionRecord {
  id: string
  /** What the sender calls themselves, and what they wrote. Nobody has checked either. */
  from?: string
  message?: string
  /** What the names of its files start with. */
  folder: string
  /** What the sender set out to send. A pipe has no size. */
  announced: { files: number; size: number | null }
  /** The files that are whole, and the bytes that are on disk, those of unfinished files too. */
  received: { files: number; size: number }
  createdAt: string
  /** Set once the sender has sent all that they meant to. */
  finishedAt?: string
}

/** One receiver's download through a share link, with all its ranges and resumed requests. */
export interface DownloadRecord {
  startedAt: string
  /** When its last byte so far went. */
  activeAt: string
  address: string
  userAgent: string
  /** A shared file, the ZIP of everything, the ZIP of a part, or a shared folder's files one by one. */
  kind: 'file' | 'zip' | 'selection' | 'files'
  /** How many of `size` bytes have gone. One that went twice counts once. */
  bytes: number
  size: number
  /** Set once all have gone, or the receiver has reported that they have them all. */
  completedAt?: string
  /** The receiver has reported that every SHA-256 agreed. */
  verified?: true
}

/** A part of a shared folder, without the files that have been deleted since it was shared. */
export interface SelectionRecord {
  /** Its ZIP, relative to the link. The same address always gives the same bytes. Null if no file is left. */
  zip: string | null
  files: number
  size: number
  /** How many files are gone, and the first few of their paths. */
  missing: number
  missingPaths: string[]
}

/** How a user is shown to outsiders, and told of what they do. */
export interface Profile {
  name: string | null
  email: string | null
  notices: boolean
  /** Whether the server sends e-mail at all. */
  sendsMail: boolean
}

/** Undefined for a file that came through no invitation. */
export function submissionOf({ id, invitation }: { id: string; invitation?: string }): string | undefined {
  return invitation && invitation + id.slice(0, TAG_LENGTH)
}

/** Such as `unfinished: 47 of 200 files, 2.0 MiB of 200.0 MiB`. */
export function progressOf({ announced, received, finishedAt }: SubmissionRecord): string {
  const count = (files: number): string => files.toLocaleString('en')
  const isShort = !finishedAt || received.files < announced.files
  const most = isShort ? announced.files : received.files
  const files = `${isShort ? `${count(received.files)} of ` : ''}${count(most)} ${most === 1 ? 'file' : 'files'}`
  const whole = !finishedAt && announced.size !== null ? ` of ${formatSize(announced.size)}` : ''
  return `${finishedAt ? 'finished' : 'unfinished'}: ${files}, ${formatSize(received.size)}${whole}`
}

export function warningOf(submission: SubmissionRecord): string {
  return `What ${submission.from ? quoted(submission.from) : 'a guest'} is sending is ${progressOf(submission)}.`
}

/** Such as `the ZIP, not completed: 1.0 MiB of 2.0 GiB`. */
export function outcomeOf({ kind, bytes, size, completedAt, verified }: DownloadRecord): string {
  const what = { file: 'the file', zip: 'the ZIP', selection: 'a ZIP of a part', files: 'file by file' }[kind]
  // Whoever takes files one by one may never have wanted the rest.
  const state = kind === 'files' ? 'only a part' : 'not completed'
  const amount =
    formatSize(bytes) === formatSize(size)
      ? 'its end is missing'
      : `${formatSize(bytes)} of ${formatSize(size)}`
  if (!completedAt) return `${what}, ${state}: ${amount}`
  return `${what}, completed${verified ? ' and verified' : ''}: ${formatSize(size)}`
}
