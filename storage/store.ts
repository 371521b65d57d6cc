/** The contract that every store keeps. `test/storage/contract.test.ts` holds each of them to it. */
import type { Account, Quota, Usage } from './quota.js'
import type { DueQuery, Moment, Summary, Upload } from './upload.js'
import type { Window } from './window.js'

export interface Store {
  /** Small documents that are not files: tokens, links, pending hooks. */
  readonly registry: Registry
  /** True if other servers may be using the same store. */
  readonly isShared: boolean
  /** Aborted, with the reason, if another server has taken the store over. It changes nothing from then on. */
  readonly lost: AbortSignal
  /** Set if some of its files are hashed only when their checksums are wanted: see `isUnhashed`. */
  readonly onDemand?: OnDemandHashing

  /** Whether the name lies in a part of the store that takes no uploads and keeps no history. */
  isReadOnly?(name: string): boolean
  /**
   * Stores a new upload durably, or returns false if its id is taken. With `content`, the upload is
   * already whole and appears with its bytes or not at all. Throws a problem if the disk, a quota or an invitation is too small.
   */
  create(upload: Upload, quotas: Quota[], content?: Buffer | SharedContent): Promise<boolean>
  /**
   * Stores finished files of under a block each, with shared flushes, and says of each whether its id was
   * free. If they do not all fit, none is stored. After a crash, each is there whole or not at all.
   */
  createMany(files: WholeFile[], quotas: Quota[]): Promise<boolean[]>
  /** Makes `upload` out of whole parts, which it consumes. It takes no longer for large parts than small. */
  join(upload: Upload, parts: Lease[], quotas: Quota[]): Promise<void>
  usage(account: Account): Promise<Usage>
  /** The bytes of content that each of these owners has, in their order. */
  usageOfMany(owners: string[]): Promise<number[]>
  /** Throws what `create` would if `wanted` did not fit, and sets nothing aside. */
  checkRoom(wanted: Usage, quotas: Quota[]): Promise<void>
  /** `count` rising numbers, each above every one that any server has been given before. */
  nextSequences(count: number): Promise<number[]>
  /** The offset it reports is durable. An upload that cannot be read is `failed`, never undefined. It finds retired ones too. */
  get(id: string): Promise<Upload | undefined>
  /** The same, from what is stored now rather than from any cache. */
  reread(id: string): Promise<Upload | undefined>
  /** Those of `ids` that are taken. */
  existing(ids: string[]): Promise<string[]>
  /** Leaves out empty folders and links. */
  list(query: ListQuery): Promise<Upload[]>
  /** Far cheaper than `list`. It has empty folders and links, and no parts. */
  summaries(query: ListQuery): Promise<Summary[]>
  /**
   * For each SHA-256 or size, up to `limit` ids of the owner's finished files that may have it. Files under
   * `LIMITS.shortestTwin` are never found, and by size only those over `LIMITS.smallFile` are.
   */
  findAlike(owner: string | null, fingerprints: (string | number)[], limit: number): Promise<string[][]>
  /** Retired versions, in the order in which they were retired. No `owner` means everyone's. */
  oldestRetired(owner: string | undefined, limit: number): Promise<Summary[]>
  /** How much of the retired versions' content shares its storage with a current file, so that deleting them frees nothing. */
  sharedHistory?(): Promise<number>
  /** The owner's files that are known to be damaged, and not retired: all, or those with one of these names. */
  findDamaged(owner: string | null, names?: string[]): Promise<Summary[]>
  /** The uploads of an invitation that have not become whole. */
  findUnfinished(invitation: string): Promise<Upload[]>
  /** How many files are known to be damaged, and not retired; and how many of those have lost their names. */
  countDamaged(): Promise<{ files: number; nameless: number }>
  /** The ids of uploads that need attention. */
  due(query: DueQuery): Promise<string[]>

  /** Takes the sole right to change an upload, asking its holder to stop. Throws if there is no such upload. */
  acquire(id: string): Promise<Lease>
  /** The same, but undefined where `acquire` would disturb a holder or throw. */
  acquireIfIdle(id: string): Promise<Lease | undefined>
  /** The window that the upload's holder has opened, on whichever server. */
  findWindow(upload: Upload): Promise<Window | undefined>

  openReader(upload: Upload): Promise<Reader>
  /** Finished files of under a block each, up to a batch's bytes in all. Undefined for every other. */
  readMany(ids: string[]): Promise<(WholeFile | undefined)[]>
  /** The packed checksums of whole blocks `first` up to `end`. A file that `isUnhashed` adds its short last one. */
  readSums(upload: Upload, first: number, end: number): Promise<Buffer>
  /** Where other programs find a finished file; undefined until it is there in one piece. */
  locate(upload: Upload): Promise<Location | undefined>

  /** Reports every durable change, whichever server made it. Returns the way to stop. */
  watch(listener: (change: Change) => void): () => void
  /** Tells every server, this one too, about transfers under way here. Delivery is not guaranteed. */
  announce(transfers: ActiveTransfer[]): void
  watchTransfers(listener: (transfers: ActiveTransfer[]) => void): () => void
  /** Throws if the store cannot be used right now. */
  checkHealth(): Promise<void>
  close(): Promise<void>
}

export interface OnDemandHashing {
  /** Does nothing unless the file lacks its checksums. Watchers hear when it has them. */
  start(upload: Upload): void
  /** The file, once it has them. */
  finish(id: string): Promise<Upload>
  /** For files, and folders with their slash. After a few seconds it throws a 423 problem, and goes on in the background. */
  finishAll(names: string[]): Promise<void>
}

export interface WholeFile {
  upload: Upload
  content: Buffer
}

/** The bytes and block checksums of a finished file. They outlast its lease, and serve one other file. */
export interface SharedContent {
  readonly tailSum: number
  discard(): Promise<void>
}

type Changeable =
  | 'size'
  | 'isOpen'
  | 'metadata'
  | 'metadataHeader'
  | 'sha256'
  | 'failure'
  | 'isUndelivered'
  | 'sequence'
  | 'finishedAt'
  | 'activeAt'
  | 'retired'

export interface Lease {
  /** The upload as it stands now. */
  readonly upload: Upload
  /** Aborted when someone else wants the upload. The holder commits what it has, and releases. */
  readonly signal: AbortSignal

  /** Starts at the upload's offset, dropping whatever lies past it. */
  openWriter(): Promise<Writer>
  /** It closes with `release`. */
  openWindow(): Promise<Window>
  /** Sets aside room for the upload to grow to at least `length`, or throws as `create` does. */
  reserve(length: number, quotas: Quota[]): Promise<void>
  /** Once it has a SHA-256, its sequence and `finishedAt` stay as they are, and a retired one stays retired. */
  update(changes: Partial<Pick<Upload, Changeable>>): Promise<void>
  /** The SHA-256 of a whole upload. Afterwards its block checksums are complete. It can be repeated. */
  digest(): Promise<string>
  /**
   * Offers a finished file's bytes to another file, without copying them, if the store can. Either file can still be removed
   * alone. Unless `mayLink`, that must also hold if another program writes to one of them.
   */
  share?(mayLink: boolean): Promise<SharedContent | undefined>
  /** Frees the room of a finished file, if `content` proves to have the same bytes. */
  replaceContent?(content: SharedContent): Promise<void>
  remove(): Promise<void>
  release(): Promise<void>
}

export interface Writer {
  /** When to commit while bytes flow: at each multiple of `bytes`, a whole number of blocks, or after `interval`. */
  readonly cadence: { bytes: number; interval: number }
  /** Appends, one call at a time. The chunks are the caller's again once it returns. */
  write(chunks: Buffer[]): Promise<void>
  /**
   * Makes written bytes durable, then moves the offset. One call at a time, but alongside `write`.
   * After a failure the writer is of no further use.
   */
  commit(progress: Commit): Promise<void>
  /** Drops whatever was written and not committed. */
  close(): Promise<void>
}

export interface Commit {
  offset: number
  tailSum: number
  /** The checksums of the blocks completed since the previous commit. */
  sums: number[]
}

export interface Reader {
  /** Fills `buffer` from `position`, or throws. `end` says how far the caller means to read on. */
  read(buffer: Buffer, position: number, end: number): Promise<void>
  close(): void
}

export interface Registry {
  get<T>(collection: string, key: string): Promise<T | undefined>
  keys(collection: string, prefix?: string): Promise<string[]>
  /** Many documents at once: those of `keys`, or all. One that is missing or torn is left out. */
  getMany<T>(collection: string, keys?: string[]): Promise<Map<string, T>>
  put(collection: string, key: string, value: unknown): Promise<void>
  /** Stores `value` unless the key has one, and returns whichever stands. */
  putIfAbsent<T>(collection: string, key: string, value: T): Promise<T>
  /** Stores `value` only if the key has one, so that nothing deleted comes back. Returns whether it did. */
  replace(collection: string, key: string, value: unknown): Promise<boolean>
  /**
   * Stores what `change` makes of the value, with no other server's update between, and returns what then stands.
   * `change` may be called more than once, and returns undefined to leave all as it is.
   */
  update<T>(
    collection: string,
    key: string,
    change: (value: T | undefined) => T | undefined,
  ): Promise<T | undefined>
  delete(collection: string, key: string): Promise<void>
  close(): Promise<void>
}

export interface ListQuery {
  /** Null selects the files that have no owner. */
  owner?: string | null
  prefix?: string
  name?: string
  invitation?: string
  /** Published files too, whatever `owner` says. */
  withPublished?: boolean
  /** Part of a name, in any case, with its accents composed or not. */
  search?: string
  /** By default it lists what stands now. A moment lists the finished files that stood then. */
  when?: Moment | 'all' | 'retired'
  /** `name` puts the newest version first among equal names, and `newest` goes by the date of creation. */
  order: 'name' | 'newest'
  after?: ListPosition
  limit: number
}

export interface ListPosition {
  name: string
  sequence?: number
  createdAt: number
  id: string
}

export type Location = { type: 'file'; path: string } | { type: 's3'; bucket: string; key: string }

export interface Change {
  upload: Upload
  removed?: true
}

export interface ActiveTransfer {
  /** Tells apart the requests for one file. */
  key: string
  id: string
  direction: 'upload' | 'download'
  position: number
  bytesPerSecond: number
}
