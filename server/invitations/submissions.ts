/**
 * What each sender sends through an invitation. Our clients announce a submission, name it in each request, and say when
 * it is finished. What has come is always counted from the files themselves, whose ids start with its tag. A file
 * that names none, as a plain tus client's, is a submission by itself and needs no document.
 */
import { forEachLimited } from '../../platform/concurrency.js'
import { type SubmissionRecord, submissionOf, TAG_LENGTH } from '../../protocol/handover.js'
import { isFinished } from '../../protocol/names.js'
import { Problem } from '../../protocol/problems.js'
import type { TreeEntry } from '../../protocol/tree.js'
import { LIMITS } from '../../protocol/wire.js'
import { readNote } from '../../storage/notes.js'
import type { Store } from '../../storage/store.js'
import type { Upload } from '../../storage/upload.js'
import { type Link, type Links, USE } from '../access/links.js'
import type { LinkEvent } from '../notices/events.js'
import type { Notices } from '../notices/notices.js'
import { pagesOf } from '../uploads/tree.js'

/** For each invitation. */
const MOST_ANNOUNCED = 1000
const MOST_LISTED = 200
/** Each costs a look at all its files. */
const MOST_WARNED = 5

type Amount = SubmissionRecord['received']

type Dated = Pick<TreeEntry, 'id' | 'invitation' | 'size' | 'createdAt'> & { finishedAt?: number }
/** `last` is the newest version so far of the name that is being counted. */
type Sum = { first: Dated; received: Amount; newest: number; last?: TreeEntry & { own: Amount } }
type Tally = Map<string, Sum>

export type Announcement = Pick<SubmissionRecord, 'from' | 'message' | 'announced'>

interface Submission extends Announcement {
  id: string
  folder: string
  createdAt: number
  /** How often it has been finished. A sender who adds files opens it again. */
  rounds: number
  /** The highest sequence number among its files, as of the last time that it was finished. */
  newest?: number
  /** The notes of earlier rounds. */
  notes?: string
  /** With what had come by then, which stays true when files are deleted. */
  finished?: { at: number; received: Amount }
}

interface UnfinishedFinder {
  /** Whether the file is of an unfinished submission. */
  has(entry: TreeEntry): Promise<boolean>
  /** The unfinished submissions that some of these files are of, and that it has not returned before. */
  among(entries: TreeEntry[]): Promise<SubmissionRecord[]>
}

export function invitationOf(submission: string): string {
  return submission.slice(0, -TAG_LENGTH)
}

/** Where a submission's files go. */
export function folderFor({ into = '', separate }: Link, id: string, time: number, from = ''): string {
  if (!separate) return into
  const name = [...from.replace(/[\p{C}\s<>:"/\\|?*]+/gu, ' ').replace(/^[ .-]+/, '')].slice(0, 40).join('')
  const date = new Date(time).toISOString().slice(0, 10)
  return `${into}${`${name.trim()} ${date} ${id.slice(-6)}`.trim()}/`
}

export class Submissions {
  constructor(
    private readonly store: Store,
    private readonly links: Links,
    private readonly notices: Notices,
  ) {}

  get(id: string): Promise<Submission | undefined> {
    return readNote<Submission>(this.store.registry, USE.submissions, id)
  }

  /** It is safe to repeat. A finished one stays so unless something else is announced. */
  async announce(link: Link, id: string, { from, message, announced }: Announcement): Promise<void> {
    const { registry } = this.store
    if (!(await this.get(id)) && (await registry.keys(USE.submissions, link.id)).length >= MOST_ANNOUNCED)
      throw new Problem(
        'too_large',
        `This invitation has had its ${MOST_ANNOUNCED} submissions. Ask for a new one.`,
      )
    await registry.update<Submission>(USE.submissions, id, (known) => {
      const now = Date.now()
      if (!known)
        return {
          id,
          from,
          message,
          announced,
          folder: folderFor(link, id, now, from),
          createdAt: now,
          rounds: 0,
        }
      const isSame = known.announced.files === announced.files && known.announced.size === announced.size
      const words = { from: from ?? known.from, message: message ?? known.message }
      const isNewNote = known.finished && known.message && message && !message.startsWith(known.message)
      const notes = isNewNote ? notesOf(known)?.slice(-LIMITS.linkMessage) : known.notes
      return { ...known, ...words, notes, announced, finished: isSame ? known.finished : undefined }
    })
  }

  /** Returns the folder for a new file of it. It is no longer finished then. */
  async admit(id: string): Promise<string> {
    const known = await this.get(id)
    if (!known) throw notAnnounced()
    if (known.finished)
      await this.store.registry.update<Submission>(
        USE.submissions,
        id,
        (now) => now && { ...now, finished: undefined },
      )
    return known.folder
  }

  /** Its sender has no more to send. Returns it as it then stands. */
  async finish(link: Link, id: string): Promise<SubmissionRecord> {
    const known = await this.get(id)
    if (!known) throw notAnnounced()
    // What is unfinished now has been given up.
    const whole = await this.#tally(link, known.folder, (_file, own) => own.files === 0)
    const { received = { files: 0, size: 0 }, newest = 0 } = whole.get(id) ?? {}
    // A rerun that has brought nothing new is no news.
    const isNews = received.files > 0 && newest > (known.newest ?? 0)
    if (known.finished && !isNews) return recordOf(known, received)
    const finished = { ...known, newest, rounds: known.rounds + 1, finished: { at: Date.now(), received } }
    const submission = recordOf(finished, received)
    const events = isNews ? [{ link, key: `${id} ${finished.rounds}`, submission }] : []
    await this.notices.around(events, async () => {
      await this.store.registry.replace(USE.submissions, id, finished)
    })
    return submission
  }

  /** Makes the `change` that finishes one sender's `uploads`. Those that are submissions by themselves are finished with it. */
  async aroundFinishing(uploads: Upload[], change: () => Promise<void>): Promise<void> {
    const files = uploads.filter(({ invitation, sha256, kind }) => invitation && sha256 && !kind)
    const [first] = files
    const isAlone =
      first && this.notices.hearsOfSubmissions && !(await this.get(submissionOf(first) as string))
    const link = isAlone ? await this.links.get(first.invitation as string) : undefined
    const eventOf = (upload: Upload): LinkEvent => {
      const { offset: size, createdAt } = upload
      const submission = loneRecordOf(
        link as Link,
        { ...upload, size, createdAt, finishedAt: Date.now() },
        { files: 1, size },
      )
      return { link: link as Link, key: `${upload.id} ${createdAt}`, upload, submission }
    }
    await this.notices.around(link ? files.map(eventOf) : [], change)
  }

  async countUnfinished(link: Link): Promise<number> {
    return (await this.#announced(link.id)).filter(({ finished }) => !finished).length
  }

  /** The newest first, and how many older ones there are. */
  async list(link: Link): Promise<{ submissions: SubmissionRecord[]; older: number }> {
    const announced = new Map((await this.#announced(link.id)).map((one) => [one.id, one]))
    const submissions: SubmissionRecord[] = []
    let count = announced.size
    const keepNewest = (): void =>
      void submissions.sort((a, b) => b.createdAt.localeCompare(a.createdAt)).splice(MOST_LISTED)
    const tally = await this.#tally(link, link.into ?? '', (file, received) => {
      if (announced.has(submissionOf(file) as string)) return false
      count++
      if (submissions.push(loneRecordOf(link, file, received)) > 2 * MOST_LISTED) keepNewest()
      return true
    })
    for (const one of announced.values()) submissions.push(recordOf(one, tally.get(one.id)?.received))
    keepNewest()
    return { submissions, older: count - submissions.length }
  }

  /** Undefined if nothing is known of it, and none of its files is here. */
  async find(link: Link, id: string): Promise<SubmissionRecord | undefined> {
    const known = await this.get(id)
    const found = (await this.#tally(link, known?.folder ?? link.into ?? '')).get(id)
    return known ? recordOf(known, found?.received) : found && loneRecordOf(link, found.first, found.received)
  }

  /** For going through one listing. It reads each invitation's submissions once. */
  unfinishedFinder(): UnfinishedFinder {
    const unfinished = new Map<string, Promise<Set<string>>>()
    const told = new Set<string>()
    const read = async (invitation: string): Promise<Set<string>> =>
      new Set((await this.#announced(invitation)).flatMap(({ id, finished }) => (finished ? [] : id)))
    const has = async (entry: TreeEntry): Promise<boolean> => {
      const { invitation } = entry
      if (invitation && !unfinished.has(invitation)) unfinished.set(invitation, read(invitation))
      return (await unfinished.get(invitation ?? ''))?.has(submissionOf(entry) as string) ?? false
    }
    const among = async (entries: TreeEntry[]): Promise<SubmissionRecord[]> => {
      const found: SubmissionRecord[] = []
      for (const entry of entries) {
        const id = submissionOf(entry)
        if (!id || told.has(id) || told.size === MOST_WARNED || !(await has(entry))) continue
        told.add(id)
        const link = await this.links.get(invitationOf(id))
        const submission = link && (await this.find(link, id))
        if (submission) found.push(submission)
      }
      return found
    }
    return { has, among }
  }

  async #announced(invitation: string): Promise<Submission[]> {
    const found: Submission[] = []
    await forEachLimited(await this.store.registry.keys(USE.submissions, invitation), 8, async (id) => {
      const submission = await this.get(id)
      if (submission) found.push(submission)
    })
    return found
  }

  /** What has come under `prefix`, by submission. A name counts once, with its newest version. A file that `take` takes is not counted. */
  async #tally(
    link: Link,
    prefix: string,
    take?: (file: Dated, received: Amount) => boolean,
  ): Promise<Tally> {
    const offsets = new Map((await this.store.findUnfinished(link.id)).map(({ id, offset }) => [id, offset]))
    const tally: Tally = new Map()
    for await (const page of pagesOf(this.store, { invitation: link.id, prefix }, LIMITS.treePageSize)) {
      for (const file of page) {
        if (file.kind) continue
        const own = isFinished(file)
          ? { files: 1, size: file.size }
          : { files: 0, size: offsets.get(file.id) ?? 0 }
        if (take?.(file, own)) continue
        const id = submissionOf(file) as string
        const sum = tally.get(id) ?? { first: file, received: { files: 0, size: 0 }, newest: 0 }
        tally.set(id, sum)
        const rival = sum.last?.name === file.name ? sum.last : undefined
        if (rival && rival.createdAt > file.createdAt) continue
        sum.received.files += own.files - (rival?.own.files ?? 0)
        sum.received.size += own.size - (rival?.own.size ?? 0)
        sum.newest = Math.max(sum.newest, file.sequence ?? 0)
        sum.last = { ...file, own }
      }
    }
    return tally
  }
}

function notesOf({ notes, message }: Submission): string | undefined {
  return notes ? `${notes}\n${message}` : message
}

function notAnnounced(): Problem {
  return new Problem(
    'bad_request',
    'There is no such submission. Announce it first, with PUT /api/submission.',
  )
}

function recordOf(submission: Submission, received: Amount = { files: 0, size: 0 }): SubmissionRecord {
  const { id, from, folder, announced, createdAt, finished } = submission
  return {
    id,
    from,
    message: notesOf(submission),
    folder,
    announced,
    received: finished?.received ?? received,
    createdAt: new Date(createdAt).toISOString(),
    finishedAt: finished && new Date(finished.at).toISOString(),
  }
}

function loneRecordOf(link: Link, file: Dated, received: Amount): SubmissionRecord {
  const id = submissionOf(file) as string
  const { size, createdAt, finishedAt = createdAt } = file
  const finished = received.files > 0 ? { at: finishedAt, received } : undefined
  const folder = folderFor(link, id, createdAt)
  return recordOf({ id, folder, announced: { files: 1, size }, createdAt, rounds: 0, finished }, received)
}
