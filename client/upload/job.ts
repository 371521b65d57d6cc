/** What every kind of upload starts from and ends with. */
import { checkMetadata, type Metadata } from '../../protocol/metadata.js'
import { messageOf, quoted } from '../../protocol/text.js'
import { awaitSha256 } from '../api/requests.js'
import { IntegrityError, UsageError } from '../errors.js'
import { lastSegment, withoutPassword } from '../http/urls.js'
import { costOf, type Transfer } from '../transfer/transfer.js'
import type { TransferResult } from '../types.js'
import type { Target } from './target.js'

export interface UploadJob extends Transfer {
  target: Target
  name: string
  metadata: Metadata
  /** What the file is thought to hash to. It only helps to find a twin. */
  likelySha256?: string
  /** The server is known to have no file of that name, and is spared looking. */
  isNewName?: boolean
  /** Copying has once given a wrong file, or can save nothing. */
  isWithoutBase?: boolean
  /** A file is read a second time before its last byte is sent, whatever its times say. */
  checksum?: boolean
  onUrl?: (url: string) => void
}

export function metadataFor(name: string, given: Metadata = {}): Metadata {
  if (name === '') throw new UsageError('The name must not be empty.')
  try {
    return checkMetadata({ ...given, filename: name })
  } catch (error) {
    throw new UsageError(messageOf(error))
  }
}

/** The server's SHA-256 of a whole upload; undefined, with a notice, from a server that computes none. */
export async function remoteSha256(
  { call, target, gauge, name }: UploadJob,
  url: URL,
): Promise<string | undefined> {
  gauge.verifying()
  const address = target.addressOf(url)
  if (address) return awaitSha256(call, address)
  const reason = `${url.origin} is not a Longhaul server and reports no checksum`
  call.warn('unverified', `${quoted(name)} was sent whole, but could not be verified: ${reason}.`)
  return undefined
}

/** Deletes the server's copy, so that a wrong file does not stay under the name. */
export async function rejectCopy(job: UploadJob, url: URL, ours: string, theirs: string): Promise<never> {
  await job.target.abandon(job.call, url)
  const message = `The server's copy of ${quoted(job.name)} has the SHA-256 ${theirs}, not ${ours}, and was withdrawn. Send it again.`
  throw new IntegrityError('digest_mismatch', message)
}

export function resultOf(
  job: UploadJob,
  url: URL,
  facts: Pick<TransferResult, 'size' | 'sha256' | 'resumedFrom'>,
): TransferResult {
  const { size, sha256, resumedFrom } = facts
  const { name, target, gauge } = job
  const verified = target.root !== undefined
  return {
    id: lastSegment(url),
    url: withoutPassword(url),
    name,
    size,
    sha256,
    verified,
    resumedFrom,
    ...costOf(size - resumedFrom, gauge.bytes),
    skipped: false,
  }
}
