/** An upload as the stores keep it, and what follows from its fields. */

import { declaredSha256, type Metadata, nameIn } from '../protocol/metadata.js'
import type { FileState } from '../protocol/record.js'
import { attributesIn, type EntryKind, type TreeEntry } from '../protocol/tree.js'
import { LIMITS } from '../protocol/wire.js'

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
  /** Set on an empty folder or a symbolic link. */
  readonly kind?: EntryKind
  /** `Upload-Metadata` as it was sent, where encoding `metadata` would give something else. */
  readonly metadataHeader?: string
  readonly owner: string | null
  /** The id of the invitation that it came through. */
  readonly invitation?: string
  readonly createdAt: number
  /** Its place among the versions of its name. It is given at creation, and once more when it is whole. */
  readonly sequence?: number
  /** When it became whole. Files from before history have only `activeAt`. */
  readonly finishedAt?: number
  /** Set once a mirror has removed it. Only history finds it then. */
  readonly retired?: Retired
  /** When the last byte or write request arrived, or the file was last sent again. Expiry counts from it. */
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
  /** Its protocol says when the end has come, and has not yet. The file is whole without it once it has its length. */
  readonly isOpen?: true
  /** What the whole file must hash to, in hex by `node:crypto`'s names, beside a SHA-256 in the metadata. */
  readonly digests?: Record<string, string>
  /** Another program had finished it before we first saw it. */
  readonly inherited?: true
  /** It is a file of a published folder, which is read where it lies. It is `verifying` until its checksums are wanted. */
  readonly published?: true
  /** It is finished, and yet to be put under its own name in the operator's folder. */
  readonly isUndelivered?: true
  readonly failure?: { code: 'upload_damaged' | 'digest_mismatch'; detail: string }
  /** Its record cannot be read. What it says here comes from the index, if that knew the file. */
  readonly isRecordLost?: true
}

/** When something happened: by the clock, and in the store's sequence. */
export interface Moment {
  time: number
  sequence: number
}

export interface Retired extends Moment {
  /** When it is deleted for good. */
  until: number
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

/** A changed copy. Spreading would give each result a hidden class of its own in V8, which slows large batches. */
export function withChanges<Kind extends Upload>(upload: Kind, changes: Partial<Kind>): Kind {
  return Object.assign(newUpload(upload.id), upload, changes)
}

export function isPart(upload: Upload): boolean {
  return upload.concat === 'partial'
}

export function stateOf(upload: Upload): FileState {
  if (upload.failure) return 'failed'
  if (upload.sha256) return 'ready'
  return upload.offset === upload.size && !isPart(upload) ? 'verifying' : 'receiving'
}

/** It was whole once, and no longer is what was sent. A read-only file was never sent, and no upload mends it. */
export function isDamaged(upload: Upload): boolean {
  const { failure, offset, size } = upload
  return failure?.code === 'upload_damaged' && offset === size && !isPart(upload) && !isReadOnly(upload)
}

/** Nothing is left to say what it was called, or whose it was. */
export function isNameless(upload: Upload): boolean {
  return upload.isRecordLost === true && upload.name === undefined
}

/** Undefined unless its sender has been told that it arrived. */
export function finishTimeOf(upload: Upload): number | undefined {
  const state = stateOf(upload)
  const isFinished = state === 'ready' || state === 'verifying' || isDamaged(upload)
  return isFinished ? (upload.finishedAt ?? upload.activeAt) : undefined
}

/** It is finished, and a step that follows finishing, such as delivery, has yet to be done. */
export function hasStepDue(upload: Pick<Upload, 'isUndelivered'>): boolean {
  return upload.isUndelivered === true
}

export const NO_STEP_DUE = { isUndelivered: undefined }

/** The store only offers it. It cannot be changed or deleted, and never expires. */
export function isReadOnly(file: Pick<Upload, 'published'>): boolean {
  return file.published === true
}

/** All of it can be read, but its checksums are made only once somebody asks `Store.onDemand` for them. */
export function isUnhashed(file: Pick<Upload, 'published' | 'sha256'>): boolean {
  return isReadOnly(file) && !file.sha256
}

export function hasDeclaredDigest(upload: Upload): boolean {
  return declaredSha256(upload.metadata) !== undefined || upload.digests !== undefined
}

/** Whole, with a declared digest that is still to be checked. */
export function isUnconfirmed(upload: Upload): boolean {
  return stateOf(upload) === 'verifying' && hasDeclaredDigest(upload)
}

export function nameOf(upload: Upload): string {
  return upload.name ?? nameIn(upload.metadata) ?? upload.id
}

/** What a store can tell of a file without reading its record. */
export interface Summary extends TreeEntry {
  tailSum: number
  activeAt: number
  finishedAt?: number
  retired?: Retired
}

export function summaryOf(upload: Upload): Summary {
  const { id, size, offset, createdAt, sha256, owner, invitation, kind, tailSum, published } = upload
  const { modified, executable } = attributesIn(upload.metadata)
  const name = nameOf(upload)
  const state = stateOf(upload)
  return {
    id,
    name,
    size: size ?? offset,
    createdAt,
    sequence: upload.sequence,
    state,
    damaged: isDamaged(upload) || undefined,
    sha256,
    owner,
    invitation,
    kind,
    executable,
    modified,
    tailSum,
    activeAt: upload.activeAt,
    published,
    finishedAt: finishTimeOf(upload),
    retired: upload.retired,
  }
}

/** What `Store.findAlike` finds a file by. */
export function fingerprintsOf({ state, sha256, size, kind }: Summary): (string | number)[] {
  if (state !== 'ready' || !sha256 || kind || size < LIMITS.shortestTwin) return []
  return size > LIMITS.smallFile ? [sha256, size] : [sha256]
}

/** What counts against quotas: the whole length from the start, so that uploads in flight are included. */
export function reservedSizeOf(upload: Upload): number {
  return upload.joinedInto ? 0 : (upload.size ?? Math.max(upload.offset, upload.reserved ?? 0))
}

/** Which expiry period applies. A damaged upload is kept for a person to look at. */
export function expiryKind(upload: Upload): 'finished' | 'unfinished' | undefined {
  const state = stateOf(upload)
  if (isReadOnly(upload) || hasStepDue(upload)) return undefined
  if (state === 'verifying' || upload.joinedInto || upload.failure?.code === 'upload_damaged')
    return undefined
  return state === 'ready' ? 'finished' : 'unfinished'
}

/** True for an upload that needs attention whatever the time: see `DueQuery`. */
export function isUnsettled(upload: Upload): boolean {
  const state = stateOf(upload)
  return state === 'verifying' || hasStepDue(upload) || (state === 'receiving' && upload.oneShot === true)
}

/** Selects uploads that are `verifying`, have a step due, are one-shot and unfinished, or past one of the times. */
export interface DueQuery {
  /** For retired versions that are kept until before this. */
  now: number
  unfinishedBefore: number
  finishedBefore: number
}

export function hasExpired(kind: ReturnType<typeof expiryKind>, activeAt: number, query: DueQuery): boolean {
  return (
    kind !== undefined && activeAt < (kind === 'finished' ? query.finishedBefore : query.unfinishedBefore)
  )
}

export function damaged(upload: Upload, reason: string): Upload {
  const wayOut = upload.offset === upload.size ? 'Upload it again.' : 'Delete it and send the file again.'
  const detail = `The stored upload is damaged: ${reason}. ${wayOut}`
  return { ...upload, failure: { code: 'upload_damaged', detail } }
}
