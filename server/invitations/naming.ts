/** Where a guest's file goes. */
import { distinctName } from '../../protocol/guests.js'
import { submissionOf } from '../../protocol/handover.js'
import { Problem } from '../../protocol/problems.js'
import { insideOnly } from '../../protocol/tree.js'
import { LIMITS } from '../../protocol/wire.js'
import type { Store } from '../../storage/store.js'
import { isPart, type Summary, type Upload } from '../../storage/upload.js'
import type { Caller } from '../access/caller.js'
import type { Link } from '../access/links.js'
import { folderFor, type Submissions } from './submissions.js'

const VERSIONS_AT_ONCE = 20

/** A batch's files share one look at their submission. */
const folders = new WeakMap<Caller, Promise<string>>()

/** `sent` within the folder that the invitation and the submission give it. */
export async function placeFor(
  submissions: Submissions,
  caller: Caller,
  upload: Upload,
  sent: string,
): Promise<string> {
  const { link, submission } = caller
  if (submission && !folders.has(caller)) folders.set(caller, submissions.admit(submission))
  const folder =
    (await folders.get(caller)) ?? folderFor(link as Link, submissionOf(upload) as string, upload.createdAt)
  return folder ? folder + insideOnly(sent) : sent
}

/** `name`, unless the owner or another submission has a file of that name. Files of one submission then get the same suffix. */
export async function freeName(store: Store, upload: Upload, name: string): Promise<string> {
  const submission = submissionOf(upload) as string
  const stands = (other: Summary): boolean => other.state !== 'failed' && submissionOf(other) !== submission
  const isTaken = async (wanted: string): Promise<boolean> =>
    (
      await store.summaries({ owner: upload.owner, name: wanted, order: 'name', limit: VERSIONS_AT_ONCE })
    ).some(stands)
  let free = name
  if (upload.kind !== 'folder' && !isPart(upload) && (await isTaken(name))) {
    free = distinctName(name, submission)
    if (await isTaken(free)) free = distinctName(name, upload.id)
  }
  if (Buffer.byteLength(free) <= LIMITS.nameBytes) return free
  throw new Problem(
    'invalid_metadata',
    `With the invitation's folder, the name is longer than ${LIMITS.nameBytes} bytes.`,
  )
}
