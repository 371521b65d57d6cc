/**
 * How a local folder's files relate to the stored ones: what each is called there, whether two are the same, and what
 * becomes of their bytes on the way. A plain folder and an encrypted one differ in nothing else.
 */
import type { Named } from '../../../protocol/names.js'
import type { Paged, TreeEntry } from '../../../protocol/tree.js'
import type { Decrypt } from '../../download/decrypting.js'
import type { LonghaulError } from '../../errors.js'
import type { Call } from '../../http/call.js'
import type { Transfer } from '../../transfer/transfer.js'
import type { Sealer } from '../../upload/file.js'
import type { IsExcluded } from '../exclusions.js'
import type { Counterpart, Item } from '../item.js'
import type { LocalEntry } from '../local-tree.js'
import type { Pair } from '../pairs.js'
import type { RemoteTree } from '../remote-tree.js'

/** The two ends of one run. */
export interface Ends {
  call: Call
  folder: string
  /** Undefined on a server that is not Longhaul. */
  root: URL | undefined
  prefix: string
  /** Undefined if the caller may not list the stored files. */
  tree: RemoteTree | undefined
  isExcluded: IsExcluded
  links: boolean
}

/** How a run uses what this machine remembers of the folder. */
export interface Memory {
  isTrusted: boolean
  isReadOnly: boolean
}

/** Undefined if the item must be compared by itself. */
export type Verdict = boolean | LonghaulError | undefined

export interface Codec {
  /** Each file costs so much time that batches hold only one. */
  readonly isSlow: boolean
  /** Before anything changes: why the run would do what nobody can have meant, if it would. It is about the files that `isInRun`. */
  objection(ends: Ends, isInRun: (entry: TreeEntry) => boolean): Promise<LonghaulError | undefined>
  /** Comes before any comparison. */
  open(ends: Ends, memory: Memory): Promise<void>
  /** `isComplete` if every local file has been seen. */
  close(isComplete: boolean): Promise<void>

  /** What a local entry's path is on the server, and the reverse. */
  storedPath(path: string, kind: LocalEntry['kind']): string
  localPath(path: string, kind: TreeEntry['kind']): string
  pairUp(local: Paged<LocalEntry>, remote: Paged<Named>, prefix: string): Paged<Pair>

  mayBeSame(local: LocalEntry, stored: TreeEntry | undefined): boolean
  /** Compares from memory, or gives undefined. It is asked about each local file, in the walk's order. */
  recall(item: Item): Promise<boolean | undefined> | boolean | undefined
  compareBatch(items: Item[], transfer: Transfer): Promise<Verdict[]>
  compare(item: Item, transfer: Transfer): Promise<boolean>
  /** The item has been found or made to be this stored file. */
  remember(item: Item, counterpart: Counterpart): void
  /** Hears of each item that is done, in the walk's order. */
  passed(item: Item): void
}

export interface UploadCodec extends Codec {
  readonly sealer: Sealer | undefined
  /** A small file as it is to be stored. Undefined if that is too large for a batch. */
  encode(item: Item, plain: Buffer): Promise<{ content: Buffer; sha256: string } | undefined>
  /** No unfinished upload of this item will go on. */
  abandon(item: Item): Promise<void>
  /** Hears of each stored name that the source lacks, and that stays. */
  leftOver(item: Item): void
}

/** Where an item's content is in a batch. */
export interface Arrived {
  item: Item
  start: number
  size: number
}

export interface DownloadCodec extends Codec {
  readonly decrypt: Decrypt | undefined
  /** Why a stored file cannot be taken, if it cannot. */
  refusal(stored: TreeEntry): LonghaulError | undefined
  /** A fetched batch as it is to be saved. `onRefused` hears of each file that is left out. */
  decode(
    arrived: Arrived[],
    bytes: Buffer,
    onRefused: (item: Item, error: unknown) => void,
  ): Promise<{ arrived: Arrived[]; bytes: Buffer }>
}
