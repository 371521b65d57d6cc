import type { ListPosition } from '../store.js'
import { expiryKind, isUnsettled, nameOf, reservedSizeOf, stateOf, type Upload } from '../upload.js'

const BARE_RECORD = 256

/** The little that stays in memory for every stored file. */
export interface Entry extends ListPosition {
  owner: string | null
  invitation: string | undefined
  room: number
  /** About how many bytes its record takes. */
  recordSize: number
  /** Room that is promised to the upload and not yet written. */
  owed: number
  activeAt: number
  expiry: ReturnType<typeof expiryKind>
  isUnsettled: boolean
  isListed: boolean
}

export function entryOf(upload: Upload): Entry {
  const room = reservedSizeOf(upload)
  return {
    id: upload.id,
    name: nameOf(upload),
    createdAt: upload.createdAt,
    owner: upload.owner,
    invitation: upload.invitation,
    room,
    recordSize:
      BARE_RECORD + Buffer.byteLength(JSON.stringify(upload.metadata) + (upload.metadataHeader ?? '')),
    owed: stateOf(upload) === 'receiving' ? Math.max(0, room - upload.offset) : 0,
    activeAt: upload.activeAt,
    expiry: expiryKind(upload),
    isUnsettled: isUnsettled(upload),
    isListed: !upload.joinedInto,
  }
}
