/** What the `/api` routes answer with. */
import type { DownloadRecord, SubmissionRecord } from './handover.js'

/** `verifying` means that every byte is on disk and the SHA-256 is still being computed. */
export type FileState = 'receiving' | 'verifying' | 'ready' | 'failed'

export interface FileRecord {
  id: string
  /** The name given at upload, or the id if there was none. It is text, never a safe path. */
  name: string
  /** Null while the length is deferred. */
  size: number | null
  /** How many bytes are on disk. */
  offset: number
  state: FileState
  /** Lower-case hex, once the state is `ready`. */
  sha256: string | null
  type: string
  owner: string | null
  createdAt: string
  /** When its last byte arrived. */
  finishedAt?: string
  expiresAt: string | null
  metadata: Record<string, string>
  /** Set on a file that an outsider sent: the id of the invitation. */
  invitation?: string
  /** Set on an empty folder or a symbolic link. Lists leave those out. */
  kind?: 'folder' | 'link'
  /** Set on a file of a published folder. It is `verifying` until its SHA-256 is first wanted, and can be downloaded meanwhile. */
  published?: true
  /** Set on a part that waits to be joined into a file. */
  partial?: true
  /** Why the state is `failed`. */
  failure?: string
  /** Set on a `failed` file that was once finished. It is still what its name means, until it is sent again. */
  damaged?: true
  /** Set on a version that a mirror has removed. Only history shows it, until `expiresAt`. */
  retiredAt?: string
}

export interface FilePage {
  files: FileRecord[]
  /** Pass it back for the next page; null on the last. */
  cursor: string | null
}

/** One line of the answer to a verification. Only the last has `sha256` and `damagedBlocks`. */
export interface VerificationLine {
  checked: number
  sha256?: string
  damagedBlocks?: number[]
}

export type Scope = 'read' | 'write' | 'admin'

export interface SharedFolder {
  name: string
  /** What every path in it starts with, if it is one folder. Otherwise empty. */
  prefix: string
  files: number
  size: number
}

export interface LinkRecord {
  id: string
  kind: 'share' | 'invite'
  /** Whoever holds this URL can use the link. */
  url: string
  owner: string | null
  /** The file that a share link gives. */
  fileId: string | null
  /** What a share link of a folder, or of several files, gives. */
  folder?: SharedFolder
  /** The folder that an invitation's files go into. */
  into?: string
  /** How much may be sent through an invitation, in all. */
  maxSize: number | null
  createdAt: string
  expiresAt: string
  /** What its maker says to whoever opens it. */
  message?: string
  hasPassword?: true
  /** It works only for its maker. The page makes one for each ZIP. */
  isPrivate?: true
  /** The name of the file that a share link gives. */
  fileName?: string
  /** Each submission through this invitation gets a folder of its own. */
  separate?: true
  /** When all that a share link gives was last downloaded. */
  downloadedAt?: string
  /** When a download through it last began, whatever became of it. */
  downloadStartedAt?: string
  /** How many bytes have come through an invitation, with those of files that have been deleted since. */
  received?: number
  /** How many of its submissions have been announced and not finished, if any. */
  unfinished?: number
  /** On a link that has just been made or changed: where it is not quite what was asked for. */
  warnings?: string[]
}

/** A link with its use, newest first. Long lists are cut short, and `older` says by how many. */
export interface LinkDetails extends LinkRecord {
  submissions?: SubmissionRecord[]
  downloads?: DownloadRecord[]
  older?: number
}

/** Who the server takes the caller for. */
export interface SessionRecord {
  user: string | null
  /** What the user is called, if they have said. */
  name?: string
  scopes: Scope[]
  /** The id of the token that the caller came with, and when that ends. */
  tokenId?: string
  expiresAt?: string
  link:
    | (Pick<LinkRecord, 'kind' | 'fileId' | 'folder' | 'maxSize' | 'expiresAt' | 'owner' | 'message'> & {
        ownerName?: string
        /** How much more an invitation takes. Unset where a quota leaves less, since that is its owner's business. */
        room?: number
      })
    | null
}

/** Null where there is nothing to tell: a caller without a name owns no account, and only an admin sees the server's. */
export type UsageRecord = Record<'own' | 'server', AccountUsage | null>

export interface AccountUsage {
  used: number
  quota: number | null
  /** The part of `used` that retired versions take, if any. */
  history?: number
  /** Beside `used`: what the listings of the user's links to folders take, if any. */
  links?: number
}

/** What is directly in a folder, folders first. */
export interface FolderPage {
  folders: FolderRecord[]
  /** For each name, the version that it means, and how many it has in all. */
  files: (FileRecord & { versions: number })[]
  cursor: string | null
}

export interface FolderRecord {
  /** Ends in a slash. */
  name: string
  /** Of everything below it, without older versions. */
  files: number
  size: number
  /** Of its newest file. */
  createdAt: string
  /** How many of `files` are damaged, if any. */
  damagedFiles?: number
  /** It has more than was counted. */
  isLarger?: true
  /** It has files of a submission that is not finished. */
  isUnfinished?: true
}

/** The server-sent events of `/api/events`, by name. */
export interface ServerEventData {
  file: FileRecord
  removed: { id: string }
  transfers: LiveTransfer[]
  /** For admins. */
  stats: { memory: number; uploadBytesPerSecond: number; downloadBytesPerSecond: number }
}

export interface LiveTransfer {
  id: string
  name: string
  size: number | null
  direction: 'upload' | 'download'
  position: number
  bytesPerSecond: number
}
