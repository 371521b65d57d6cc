import type { TreeEntry } from '../../../protocol/tree.js'
import type { LonghaulError } from '../../errors.js'
import type { Transfer } from '../../transfer/transfer.js'
import type { Item } from '../item.js'
import { pairUp } from '../pairs.js'
import { DigestCache } from '../state/digest-cache.js'
import { compareOne, compareSmall, haveOneDigest, haveOneSize } from './by-digest.js'
import type { Arrived, DownloadCodec, Ends, Memory, UploadCodec, Verdict } from './codec.js'
import { missingKey } from './missing-key.js'

/** Files that are stored as they are. Two are the same if their SHA-256s are. */
export class PlainCodec implements UploadCodec, DownloadCodec {
  readonly isSlow = false
  readonly sealer = undefined
  readonly decrypt = undefined
  readonly pairUp = pairUp
  readonly mayBeSame = haveOneSize
  #root!: URL
  #cache: DigestCache | undefined
  #isTrusted = true

  objection(ends: Ends, isInRun: (entry: TreeEntry) => boolean): Promise<LonghaulError | undefined> {
    return missingKey(ends, isInRun)
  }

  async open({ call, folder, root }: Ends, { isTrusted, isReadOnly }: Memory): Promise<void> {
    this.#root = root as URL
    this.#isTrusted = isTrusted
    this.#cache = await DigestCache.open(call.settings.stateDir, folder, isReadOnly)
  }

  async close(isComplete: boolean): Promise<void> {
    await this.#cache?.close(isComplete)
    this.#cache = undefined
  }

  storedPath(path: string): string {
    return path
  }

  localPath(path: string): string {
    return path
  }

  async recall(item: Item): Promise<boolean | undefined> {
    const sha256 = await this.#cache?.find(item.path, item.identity ?? '')
    if (this.#isTrusted) item.sha256 = sha256
    return haveOneDigest(item)
  }

  compareBatch(items: Item[], transfer: Transfer): Promise<Verdict[]> {
    return compareSmall(items, this.#root, transfer)
  }

  compare(item: Item, transfer: Transfer): Promise<boolean> {
    return compareOne(item, this.#root, transfer)
  }

  remember(item: Item, { sha256 }: { sha256: string }): void {
    item.sha256 = sha256
  }

  passed({ path, identity, sha256 }: Item): void {
    if (identity && sha256) this.#cache?.keep(path, identity, sha256)
  }

  async encode(item: Item, content: Buffer): Promise<{ content: Buffer; sha256: string }> {
    return { content, sha256: item.sha256 as string }
  }

  async abandon(): Promise<void> {}

  leftOver(): void {}

  refusal(): undefined {}

  async decode(arrived: Arrived[], bytes: Buffer): Promise<{ arrived: Arrived[]; bytes: Buffer }> {
    return { arrived, bytes }
  }
}
