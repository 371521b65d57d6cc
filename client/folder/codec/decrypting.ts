import { sha256Of } from '../../../platform/checksums.js'
import { isEncrypted } from '../../../protocol/age.js'
import { quoted } from '../../../protocol/text.js'
import type { TreeEntry } from '../../../protocol/tree.js'
import { compareDecrypted } from '../../api/verify.js'
import type { Decrypt } from '../../download/decrypting.js'
import type { Decryptor } from '../../encryption/index.js'
import { IntegrityError, LonghaulError } from '../../errors.js'
import type { Transfer } from '../../transfer/transfer.js'
import { fetchBatch } from '../batch/fetcher.js'
import { readSmall } from '../hashing.js'
import { entryOf, type Item } from '../item.js'
import { Ledger } from '../state/ledger.js'
import type { Arrived, DownloadCodec, Ends, Memory, Verdict } from './codec.js'
import { EncryptedCodec } from './encrypted.js'

/** With the key, a file that this machine does not remember is compared by its content. */
export class DecryptingCodec extends EncryptedCodec implements DownloadCodec {
  readonly isSlow: boolean
  readonly decrypt: Decrypt
  #isTrusted = true

  constructor(private readonly decryptor: Decryptor) {
    super()
    this.decrypt = decryptor.decrypt
    this.isSlow = decryptor.isSlow
  }

  async objection(): Promise<undefined> {}

  async open(ends: Ends, { isTrusted, isReadOnly }: Memory): Promise<void> {
    const { call, folder, root, prefix } = ends
    this.ends = ends
    this.#isTrusted = isTrusted
    this.ledger = await Ledger.open(
      call.settings.stateDir,
      folder,
      { root: root as URL, prefix },
      { isReadOnly },
    )
  }

  recall(item: Item): true | undefined {
    const known = this.#isTrusted ? this.ledger?.find(item) : undefined
    return (known && known.sha256 === item.remote?.entry.sha256) || undefined
  }

  refusal({ name, kind }: TreeEntry): LonghaulError | undefined {
    if (kind || isEncrypted(name)) return undefined
    const way = 'Download it without a key, or delete it from the server.'
    return new IntegrityError('not_encrypted', `${quoted(name)} is not encrypted. ${way}`)
  }

  async decode(
    arrived: Arrived[],
    bytes: Buffer,
    onRefused: (item: Item, error: unknown) => void,
  ): Promise<{ arrived: Arrived[]; bytes: Buffer }> {
    const opened: Arrived[] = []
    const plain = Buffer.allocUnsafeSlow(bytes.length)
    for (const { item, start, size } of arrived) {
      const content = await this.decryptor
        .small(bytes.subarray(start, start + size), item.name)
        .catch((error: unknown) => onRefused(item, error))
      if (content) opened.push({ item, start, size: content.copy(plain, start) })
    }
    return { arrived: opened, bytes: plain }
  }

  protected async compareFiles(items: Item[], transfer: Transfer): Promise<Verdict[]> {
    const ready = this.ends.tree?.hasBatches ? items.filter((item) => entryOf(item).state === 'ready') : []
    const verdicts = new Map<Item, Verdict>()
    const [fetched] = await Promise.all([
      fetchBatch(transfer, this.ends.root as URL, ready, entryOf),
      readSmall(ready),
    ])
    const { arrived, bytes } = await this.decode(fetched.arrived, fetched.bytes, (item, error) => {
      if (!(error instanceof LonghaulError)) throw error
      verdicts.set(item, error)
    })
    for (const { item, start, size } of arrived)
      verdicts.set(item, this.#conclude(item, item.sha256 === sha256Of(bytes.subarray(start, start + size))))
    return items.map((item) => verdicts.get(item))
  }

  protected async compareFile(item: Item, transfer: Transfer): Promise<boolean> {
    const address = { root: this.ends.root as URL, id: entryOf(item).id }
    return this.#conclude(item, await compareDecrypted(transfer, address, item.file, this.decrypt))
  }

  #conclude(item: Item, isSame: boolean): boolean {
    const { id, sha256 } = entryOf(item)
    if (isSame && sha256) this.remember(item, { id, sha256 })
    return isSame
  }
}
