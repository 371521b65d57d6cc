/** The library's options and results. Sizes are in bytes and durations in milliseconds. */
import type { LonghaulError } from './errors.js'

export interface ClientOptions {
  /** A Longhaul server or an invitation link. Default `http://127.0.0.1:1080`. */
  server?: string
  /** Sent only to `server`'s origin. Without `server`, it goes to the origin of the URL that a call is given. */
  token?: string
  /** Sent to the origin that a call is about, and never after a redirect to another. */
  headers?: Record<string, string>
  /** Sent only where the token is sent. For secrets that are the server's alone. */
  serverHeaders?: Record<string, string>
  /** How long to go on trying without progress. Default 1 hour for transfers, and 10 seconds otherwise. */
  retryFor?: number
  /** How long a connection may be silent before it is replaced. Default 30 seconds. */
  stallTimeout?: number
  /** Where upload checkpoints are kept. Default `LONGHAUL_STATE_DIR`, else the user's state directory. */
  stateDir?: string
  /** The certificate authorities to trust in place of the usual ones, in PEM. */
  ca?: string | Buffer
}

export interface CallOptions {
  signal?: AbortSignal
  /** Things a person would want to know: a retry, a restart, something that could not be verified. */
  onNotice?: (notice: Notice) => void
}

export interface Notice {
  code:
    | 'retrying'
    | 'resuming'
    | 'restarting'
    | 'repairing'
    | 'waiting'
    | 'unverified'
    | 'limited'
    | 'renamed'
    | 'ignored'
  message: string
  /** It is part of the result: something was left out, not proven, or not saved as named. */
  isWarning?: true
}

export interface ProgressOptions extends CallOptions {
  /** Called several times a second. */
  onProgress?: (progress: Progress) => void
}

export interface Progress {
  phase: 'transferring' | 'verifying'
  /** How far it has come, counting what earlier runs did. */
  position: number
  /** Null while unknown. */
  size: number | null
  /** How fast `position` moves, which is faster than the network where bytes are saved. */
  bytesPerSecond: number
  secondsLeft: number | null
  /** How many carry the bytes just now. */
  connections?: number
  /** Once there are any: the bytes of this run that did not have to cross the network. */
  bytesSaved?: number
  /** For a folder. While it `isCounting`, `total` and `size` are only what has been found so far. */
  files?: { done: number; total: number; isCounting?: true }
}

export interface TransferOptions extends ProgressOptions {
  /** How many connections the call may use, up to 128. The default, `auto`, finds how many fill the link. */
  connections?: number | 'auto'
  /** In bytes a second, for the whole call. */
  limitRate?: number
  /** With a Longhaul server. The default, `auto`, compresses what shrinks, while the link is what limits the speed. */
  compress?: 'auto' | 'on' | 'off'
}

/** A path, or a stream of any length. */
export type UploadSource = string | AsyncIterable<Uint8Array | string> | Iterable<Uint8Array | string>

/** With one of these, the stored file is in the age format, and its name ends in `.age`. */
export interface EncryptOptions {
  /** Public keys, each `age1…` or the text of a file of them. */
  encryptTo?: string[]
  passphrase?: string
}

/** With one of these, an age file is saved or read as its plain content. Any other file is refused. */
export interface DecryptOptions {
  /** Secret keys, each `AGE-SECRET-KEY-1…` or the text of a file of them. */
  identities?: string[]
  passphrase?: string
}

export interface AsOfOptions {
  /** Take files as they were at this time: a Date, or milliseconds since 1970. `all` is every version that is still kept. */
  asOf?: Date | number | 'all'
}

export interface KeepOptions {
  /** Afterwards, retire older versions. They stay in history this long, as does what `delete` removes: by default 7 days. */
  keep?: number
}

/** For a client whose `server` is an invitation. */
export interface SenderOptions extends PasswordOptions {
  /** The sender's name, and a note, for whoever made the invitation. */
  from?: string
  message?: string
}

export interface SubmissionOptions
  extends CallOptions,
    SenderOptions,
    Pick<FolderOptions, 'exclude' | 'links'> {}

/** Several uploads that an invitation's maker sees as one. */
export interface Submission {
  /** @internal Undefined if the server knows no submissions. */
  readonly key: string | undefined
  /** Says that all of it has been sent. Only then is the maker told. */
  finish(): Promise<void>
}

export interface UploadOptions
  extends TransferOptions,
    SenderOptions,
    EncryptOptions,
    KeepOptions,
    Pick<FolderOptions, 'delete' | 'checksum' | 'onChange'> {
  /** Default: the file's own name. A stream needs one. */
  name?: string
  metadata?: Record<string, string>
  /** The creation URL of any tus server, to upload there instead. */
  endpoint?: string
  /** Send exactly this much in each request but the last, for a tus server that demands it. By default it adapts. */
  chunkSize?: number
  /** Called once the upload has its URL, which can be downloaded from while the upload runs. */
  onUrl?: (url: string) => void
  /** From `beginSubmission`. Without it, a call through an invitation is a submission by itself. */
  submission?: Submission
}

export interface PasswordOptions {
  /** The password of a link. */
  password?: string
}

export interface StreamOptions extends ProgressOptions, PasswordOptions, DecryptOptions, AsOfOptions {
  connections?: TransferOptions['connections']
  limitRate?: number
  compress?: TransferOptions['compress']
  /** Fail unless the file has this SHA-256. */
  sha256?: string
  /** Called before the stream ends. */
  onResult?: (result: TransferResult) => void
}

export interface DownloadOptions
  extends TransferOptions,
    PasswordOptions,
    DecryptOptions,
    AsOfOptions,
    Pick<FolderOptions, 'checksum'> {
  /** A file's path, or a folder to put it in. Default: its name, in the working directory. */
  output?: string
  /** Replace a different file that is in the way. */
  force?: boolean
  /** Fail unless the file has this SHA-256. */
  sha256?: string
}

export interface FolderOptions {
  /** How many large files move at once. Default 8, and more on a long link. Small ones travel in batches beside them. */
  concurrency?: number
  /** Patterns as in `.gitignore`. What they match is neither moved nor deleted. */
  exclude?: string[]
  /** Carry symbolic links as links, instead of leaving them out. */
  links?: boolean
  /** Afterwards, remove from the destination what the source lacks, and from the server older versions. A download also replaces files. */
  delete?: boolean
  /** Remove at most this many names. If there are more, the rest stay, and that is a failure. */
  maxDelete?: number
  /** Read every file, whatever is remembered of it; and for an upload, again before it is finished. */
  checksum?: boolean
  /** Change nothing, and report through `changes` what would be done. */
  dryRun?: boolean
  /** False leaves the result's lists empty, so that memory does not follow the number of files. The callbacks and `totals` remain. */
  keepResults?: boolean
  onChange?: (change: FolderChange) => void
  onFile?: (result: TransferResult) => void
  onFailure?: (failure: FolderFailure) => void
}

export type UploadFolderOptions = Omit<UploadOptions, 'onUrl'> & FolderOptions
export type DownloadFolderOptions = Omit<DownloadOptions, 'sha256'> &
  FolderOptions & {
    /** For an admin who has files in the folder: take other users' files too, under the names that are free. */
    allOwners?: boolean
    /** @internal Without `output`: where the folder is made under its own name. */
    parent?: string
  }

export interface TransferResult {
  /** Null for a download from a server that is not Longhaul. */
  id: string | null
  url: string
  name: string
  size: number
  /** Of the bytes at this end. With a key it is of the encrypted file, while `size` is of the plain one. */
  sha256: string
  /** True if the other end, or the caller, gave the same SHA-256. */
  verified: boolean
  /** How much earlier runs had done. */
  resumedFrom: number
  /** What this run put on the network, with anything sent twice. */
  bytesTransferred: number
  /** Set if that is less than this run had to deliver: by how much, through deltas, twins, holes and compression. */
  bytesSaved?: number
  /** How many connections carried the call's bytes, on average. Unset if they needed no request of their own. */
  connections?: number
  /** The same file was there already. */
  skipped: boolean
  /** Where a download was saved. */
  path?: string
}

export interface FolderFailure {
  name: string
  error: LonghaulError
}

export interface FolderResult {
  files: TransferResult[]
  /** The files that failed while the rest went on. */
  failures: FolderFailure[]
  /** Symbolic links, and whatever else is neither a file nor a folder. */
  ignored: string[]
}

/** A deletion, or in a dry run anything that would be done. */
export interface FolderChange {
  action: 'upload' | 'download' | 'delete'
  /** On the server; or the path of a local file that is deleted. */
  name: string
  size: number
  /** Of a version that is deleted from the server. */
  id?: string
  /** Set if that was not its name's newest. */
  isOldVersion?: true
}

export interface FolderReport extends FolderResult {
  changes: FolderChange[]
  /** `files` and `bytes` count what was moved, and `skipped` what was there already. */
  totals: {
    files: number
    bytes: number
    skipped: number
    ignored: number
    failed: number
    deleted: number
    /** How many of `deleted` were old versions, if any. */
    oldVersions?: number
    /** How many connections carried the bytes, on average, if any did. */
    connections?: number
    bytesSaved?: number
  }
}

export interface VerifyFolderOptions
  extends ProgressOptions,
    DecryptOptions,
    AsOfOptions,
    Pick<FolderOptions, 'concurrency' | 'exclude' | 'links' | 'keepResults' | 'onFailure'> {
  /** Also compare this local folder. */
  localFolder?: string
  allOwners?: boolean
  onDifference?: (difference: Difference) => void
}

export interface Difference {
  /** `missing` from the local folder, `extra` in it, `different` there, or `damaged` on the server. */
  kind: 'missing' | 'extra' | 'different' | 'damaged'
  /** Within the folder. */
  path: string
}

export interface FolderVerification {
  /** There was no difference, and no failure. */
  verified: boolean
  files: number
  size: number
  differences: Difference[]
  /** The files that could not be checked. */
  failures: FolderFailure[]
}

export interface RemoveFolderOptions extends CallOptions {
  /** For an admin: delete other users' files too. */
  allOwners?: boolean
  onRemove?: (file: { id: string; name: string }) => void
}

/** Something directly in a folder. A folder's `files` and `size` count everything below it. */
export interface LevelEntry {
  kind: 'file' | 'folder' | 'link'
  name: string
  /** Null for a folder. */
  id: string | null
  files: number
  size: number
  /** How many of `files` are damaged, if any. */
  damaged?: number
}

export interface ListOptions extends CallOptions, AsOfOptions {
  prefix?: string
}

export interface VerifyOptions extends ProgressOptions, DecryptOptions, AsOfOptions {
  /** Also compare this local file. */
  localFile?: string
}

export interface ExpiryOptions extends CallOptions {
  /** From now. Default 7 days. */
  expiresIn?: number
}

export interface LinkOptions extends ExpiryOptions {
  /** Shown to whoever opens the link in a browser. */
  message?: string
}

export interface ExtendOptions extends ExpiryOptions {
  /** An invitation's new size. With this alone, its end stays. */
  maxSize?: number
}

export interface ProfileOptions extends CallOptions {
  /** What links' pages call the user. An empty name or address takes it away. */
  name?: string
  /** Where notices go. */
  email?: string
  notices?: boolean
}

export interface ShareOptions extends LinkOptions, PasswordOptions {
  /** In a folder with files of one's own: take guests' files too, and for an admin other users'. */
  allOwners?: boolean
  /** For an admin: whose folder is meant. */
  owner?: string
}

export interface InviteOptions extends LinkOptions, PasswordOptions {
  /** Give each submission a folder of its own. */
  separate?: boolean
  /** How much may be sent through the link in all. Default 10 GiB. */
  maxSize?: number
  /** The folder that the files go into, such as `incoming/`. */
  into?: string
}
