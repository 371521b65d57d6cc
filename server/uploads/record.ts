/** An upload as clients see it. */

import { lookup } from 'mime-types'
import { nameIn, pathIn } from '../../protocol/metadata.js'
import type { FileRecord } from '../../protocol/record.js'
import {
  expiryKind,
  finishTimeOf,
  isDamaged,
  isPart,
  isReadOnly,
  nameOf,
  stateOf,
  type Upload,
} from '../../storage/upload.js'
import type { Caller } from '../access/caller.js'
import type { Settings } from '../options.js'

const MEDIA_TYPE = /^[\w.+-]{1,100}\/[\w.+-]{1,100}(; ?[\w-]{1,40}=[\w.,+-]{1,100}){0,4}$/

export function mediaTypeOf(upload: Upload): string {
  const { filetype, type } = upload.metadata
  const given = [filetype, type].find(
    (text) => text && MEDIA_TYPE.test(text) && text !== 'application/octet-stream',
  )
  const name = nameOf(upload)
  return given ?? ((name.includes('.') && lookup(name)) || 'application/octet-stream')
}

export function expiryOf(upload: Upload, settings: Settings): Date | undefined {
  const kind = expiryKind(upload)
  const period = kind && (kind === 'finished' ? settings.expireFinished : settings.expireUnfinished)
  const never = Number.POSITIVE_INFINITY
  const expiry = new Date(Math.min(period ? upload.activeAt + period : never, upload.retired?.until ?? never))
  return Number.isNaN(expiry.getTime()) ? undefined : expiry
}

export function recordOf(upload: Upload, settings: Settings): FileRecord {
  const finishedAt = isReadOnly(upload) ? undefined : finishTimeOf(upload)
  return {
    id: upload.id,
    name: nameOf(upload),
    size: upload.size,
    offset: upload.offset,
    state: stateOf(upload),
    sha256: upload.sha256,
    type: mediaTypeOf(upload),
    owner: upload.owner,
    createdAt: new Date(upload.createdAt).toISOString(),
    ...(finishedAt !== undefined && { finishedAt: new Date(finishedAt).toISOString() }),
    expiresAt: expiryOf(upload, settings)?.toISOString() ?? null,
    metadata: { ...upload.metadata },
    ...(upload.invitation && { invitation: upload.invitation }),
    ...(upload.kind && { kind: upload.kind }),
    ...(upload.published && { published: true }),
    ...(isPart(upload) && { partial: true }),
    ...(upload.failure && { failure: upload.failure.detail }),
    ...(isDamaged(upload) && { damaged: true }),
    ...(upload.retired && { retiredAt: new Date(upload.retired.time).toISOString() }),
  }
}

/**
 * A record as its caller may see it. The holder of a link learns nothing of where the owner keeps the file: it has the name
 * that its guest sent, or `sharedAs`, or else only its last segment.
 */
export function recordFor(
  { link }: Caller,
  upload: Upload,
  settings: Settings,
  sharedAs?: string,
): FileRecord {
  const record = recordOf(upload, settings)
  if (!link) return record
  const { metadata } = upload
  if (link.kind === 'invite')
    return { ...record, owner: null, name: pathIn(metadata) ?? nameIn(metadata) ?? upload.id }
  const name = sharedAs ?? record.name.split('/').findLast(Boolean) ?? upload.id
  const { filename: _filename, name: _name, relativePath: _path, ...rest } = metadata
  return { ...record, name, owner: null, invitation: undefined, metadata: { filename: name, ...rest } }
}
