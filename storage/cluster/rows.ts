/** An upload as a row of `longhaul_uploads`. */
import {
  expiryKind,
  fingerprintsOf,
  isUnsettled,
  nameOf,
  reservedSizeOf,
  stateOf,
  summaryOf,
} from '../upload.js'
import { type ClusterUpload, segmentStems } from './keys.js'

export const COLUMNS =
  'record, name, folded_name, owner, invitation, room, created_at, active_at, expiry, chore, needed_stems, kind, sha256, ' +
  'sequence, finished_at, retired_at, retired_sequence, retired_until'

export function valuesOf(upload: ClusterUpload): unknown[] {
  // A reservation has a column of its own, since it changes while commits are under way.
  const { reserved: _reserved, ...stored } = upload
  const isUnassembled = stateOf(upload) === 'ready' && !upload.isAssembled
  return [
    JSON.stringify(stored),
    Buffer.from(nameOf(upload)),
    Buffer.from(nameOf(upload).toLowerCase()),
    upload.owner === null ? null : Buffer.from(upload.owner),
    upload.invitation,
    reservedSizeOf(stored),
    upload.createdAt,
    upload.activeAt,
    expiryKind(upload),
    isUnsettled(upload) ? 'settle' : isUnassembled ? 'assemble' : null,
    upload.isAssembled ? [] : segmentStems(upload),
    upload.kind,
    fingerprintsOf(summaryOf(upload))[0],
    upload.sequence ?? 0,
    upload.finishedAt,
    upload.retired?.time,
    upload.retired?.sequence,
    upload.retired?.until,
  ]
}

export function recordSizeOf(upload: ClusterUpload): number {
  return Buffer.byteLength(valuesOf(upload)[0] as string)
}

/** Gathers a statement's values while its text is written. */
export class Values {
  readonly list: unknown[] = []

  /** Returns the placeholders for `values`. */
  add(...values: unknown[]): string {
    return values.map((value) => `$${this.list.push(value)}`).join(', ')
  }
}
