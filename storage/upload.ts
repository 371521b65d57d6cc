/** An upload as the stores keep it, and what follows from its fields. */
import { type Metadata, nameIn } from '../protocol/metadata.js'
import { Problem } from '../protocol/problems.js'
import type { FileState } from '../protocol/record.js'
import { formatSize } from '../protocol/text.js'
import { KiB } from '../protocol/wire.js'
import type { DueQuery, Quota } from './store.js'

export interface Upload {
  readonly id: string
  /** Null while the length is deferred. */
  readonly size: number | null
  readonly offset: number
  /** The CRC-32 of the bytes between the last block boundary and the offset. */
  readonly tailSum: number
  readonly sha256: string | null
  readonly metadata: Metadata
  /** Its name, where that is not simply the one in the metadata. */
  readonly name?: string
  /** `Upload-Metadata` as it was sent, where encoding `metadata` would give something else. */
  readonly metadataHeader?: string
  readonly owner: string | null
  /** The id of the invitation that it came through. */
  readonly invitation?: string
  readonly createdAt: number
  /** When the last byte, or the last write request, arrived. */
  readonly activeAt: number
  /** The room set aside while the length is deferred. */
  readonly reserved?: number
  /** `Upload-Concat` as it was sent. */
  readonly concat?: string
  /** On a joined file: what it was made of, in order. */
  readonly parts?: readonly { id: string; size: number }[]
  /** On a part: the file that has consumed it. */
  readonly joinedInto?: string
  /** Its block checksums are missing until `digest` has run. */
  readonly unsummed?: true
  /** It cannot be resumed, so it is removed if its request fails. */
  readonly oneShot?: true
  /** Another program had finished it before we first saw it. */
  readonly inherited?: true
  readonly failure?: { code: 'upload_damaged' | 'digest_mismatch'; detail: string }
}

export function newUpload(id: string, fields: Partial<Upload> = {}): Upload {
  const now = Date.now()
  const blank = {
    id,
    size: null,
    offset: 0,
    tailSum: 0,
    sha256: null,
    metadata: {},
    owner: null,
    createdAt: now,
    activeAt: now,
  }
  return Object.assign(blank, fields)
}

export function isPart(upload: Upload): boolean {
  return upload.concat === 'partial'
}

export function stateOf(upload: Upload): FileState {
  if (upload.failure) return 'failed'
  if (upload.sha256) return 'ready'
  return upload.offset === upload.size && !isPart(upload) ? 'verifying' : 'receiving'
}

export function nameOf(upload: Upload): string {
  return upload.name ?? nameIn(upload.metadata) ?? upload.id
}

/** What counts against quotas: the whole length from the start, so that uploads in flight are included. */
export function roomOf(upload: Upload): number {
  return upload.joinedInto ? 0 : (upload.size ?? Math.max(upload.offset, upload.reserved ?? 0))
}

/** Which expiry period applies. A damaged upload is kept for a person to look at. */
export function expiryKind(upload: Upload): 'finished' | 'unfinished' | undefined {
  const state = stateOf(upload)
  if (state === 'verifying' || upload.joinedInto || upload.failure?.code === 'upload_damaged')
    return undefined
  return state === 'ready' ? 'finished' : 'unfinished'
}

/** True for an upload that needs attention whatever the time: see `DueQuery`. */
export function isUnsettled(upload: Upload): boolean {
  const state = stateOf(upload)
  return state === 'verifying' || (state === 'receiving' && upload.oneShot === true)
}

export function hasExpired(kind: ReturnType<typeof expiryKind>, activeAt: number, query: DueQuery): boolean {
  return (
    kind !== undefined && activeAt < (kind === 'finished' ? query.finishedBefore : query.unfinishedBefore)
  )
}

export function damaged(upload: Upload, reason: string): Upload {
  const detail = `The stored upload is damaged: ${reason}. Delete it and send the file again.`
  return { ...upload, failure: { code: 'upload_damaged', detail } }
}

/** What uploads take of a quota: the bytes of their content, and of their records. */
export interface Usage {
  content: number
  records: number
}

/** Records may go this far past a quota, so that content of exactly its size still fits. */
const RECORD_ALLOWANCE = 24 * KiB

/** Throws unless `wanted` fits beside `used`. */
export function checkQuota(quota: Quota, used: Usage, wanted: Usage): void {
  const forContent = quota.bytes - used.content
  const forBoth = forContent + RECORD_ALLOWANCE - used.records
  const isContentTooLarge = wanted.content > Math.max(0, forContent)
  const [needed, left] = isContentTooLarge
    ? [wanted.content, forContent]
    : [wanted.content + wanted.records, forBoth]
  if (needed <= Math.max(0, left)) return
  const counting = isContentTooLarge ? '' : ", counting the files' records"
  const amounts = `${formatSize(needed)} is needed, and ${formatSize(Math.max(0, left))} of ${formatSize(quota.bytes)} is left${counting}`
  if (quota.invitation) {
    throw new Problem('too_large', `This invitation is too small: ${amounts}. Ask for a larger one.`)
  }
  const whose = quota.owner ? "The owner's" : "The server's"
  throw new Problem('quota_exceeded', `${whose} quota is full: ${amounts}. Delete files or raise the quota.`)
}
