/** What every kind of upload starts from and ends with. */

import { checkMetadata, type Metadata } from '../../protocol/metadata.js'
import { messageOf } from '../../protocol/text.js'
import { UsageError } from '../errors.js'
import { lastSegment, withoutPassword } from '../http/urls.js'
import { costOf, type Transfer } from '../transfer/transfer.js'
import type { TransferResult } from '../types.js'
import type { Uploaded } from './run.js'
import type { SentDigests } from './sent-digests.js'
import type { TusServer } from './tus-server.js'

export interface UploadJob extends Transfer {
  target: TusServer
  name: string
  metadata: Metadata
  /** For its creation. By default it is random. */
  key?: string
  /** What the file is thought to hash to. It only helps to find a twin. */
  likelySha256?: string
  sentDigests?: SentDigests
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

export function resultOf(job: UploadJob, { url, size, sha256, resumedFrom }: Uploaded): TransferResult {
  const { name, target, gauge, pool } = job
  const verified = target.root !== undefined
  return {
    id: lastSegment(url),
    url: withoutPassword(url),
    name,
    size,
    sha256,
    verified,
    resumedFrom,
    ...costOf(size - resumedFrom, gauge.bytes, pool.average),
    skipped: false,
  }
}
