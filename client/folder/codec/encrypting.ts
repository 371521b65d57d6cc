import { lstat } from 'node:fs/promises'
import { join } from 'node:path'
import { sha256Of } from '../../../platform/checksums.js'
import { isEncrypted, plainName } from '../../../protocol/age.js'
import { quoted } from '../../../protocol/text.js'
import { isWhole } from '../../../protocol/tree.js'
import { LIMITS } from '../../../protocol/wire.js'
import { currentAmong } from '../../api/requests.js'
import type { Encryptor } from '../../encryption/index.js'
import { LocalFileError } from '../../errors.js'
import { term } from '../../terms.js'
import type { Transfer } from '../../transfer/transfer.js'
import { UploadCheckpoint } from '../../upload/checkpoint.js'
import { readLarge, readSmall } from '../hashing.js'
import { type Counterpart, entryOf, type Item } from '../item.js'
import { localTree } from '../local-tree.js'
import { Ledger } from '../state/ledger.js'
import type { Ends, Memory, UploadCodec } from './codec.js'
import { EncryptedCodec } from './encrypted.js'

/** An uploader cannot read what it has sent, so a file is the same only if this machine remembers sending it. */
export class EncryptingCodec extends EncryptedCodec implements UploadCodec {
  readonly isSlow: boolean
  readonly sealer: Encryptor
  readonly #endpoint: URL
  #memory!: Memory
  /** Stored files that stay, and are not encrypted. */
  #readable = 0

  constructor(encryptor: Encryptor, endpoint: URL) {
    super()
    this.sealer = encryptor
    this.isSlow = encryptor.isSlow
    this.#endpoint = endpoint
  }

  async objection(): Promise<undefined> {}

  async open(ends: Ends, memory: Memory): Promise<void> {
    const { call, folder, root, prefix } = ends
    await refuseClashes(ends)
    this.ends = ends
    this.#memory = memory
    const terms = { isReadOnly: memory.isReadOnly, fingerprint: this.sealer.fingerprint }
    this.ledger = root && (await Ledger.open(call.settings.stateDir, folder, { root, prefix }, terms))
  }

  override async close(isComplete: boolean): Promise<void> {
    await super.close(isComplete)
    const { call, prefix } = this.ends
    if (isComplete && this.#readable > 0)
      call.warn(
        'ignored',
        `${quoted(prefix)} also has files that are not encrypted, ${this.#readable} in all. ${term('delete')} removes them.`,
      )
  }

  recall(item: Item): boolean | undefined {
    return item.remote && this.#memory.isTrusted ? isListed(item, this.ledger?.find(item)) : undefined
  }

  override remember(item: Item, counterpart: Counterpart): void {
    super.remember(item, counterpart)
    if (!this.#memory.isTrusted) super.remember(byContent(item), counterpart)
  }

  async encode(_item: Item, plain: Buffer): Promise<{ content: Buffer; sha256: string } | undefined> {
    const content = await this.sealer.small(plain)
    return content.length <= LIMITS.batchFileSize ? { content, sha256: sha256Of(content) } : undefined
  }

  /** Forgets the key of its unfinished upload. */
  async abandon({ name, file, remote }: Item): Promise<void> {
    if (!this.#memory.isReadOnly && remote && ![remote.entry, ...remote.others].every(isWhole))
      await UploadCheckpoint.dropKey(this.ends.call, this.#endpoint, file, name)
  }

  leftOver(item: Item): void {
    if (!entryOf(item).kind && !isEncrypted(item.name)) this.#readable++
  }

  protected async compareFiles(items: Item[], transfer: Transfer): Promise<boolean[]> {
    if (!this.#memory.isTrusted) await readSmall(items)
    return this.#findSent(items, transfer)
  }

  protected async compareFile(item: Item, transfer: Transfer): Promise<boolean> {
    if (!this.#memory.isTrusted) await readLarge(item, transfer.call)
    return (await this.#findSent([item], transfer))[0] === true
  }

  async #findSent(items: Item[], { call }: Transfer): Promise<boolean[]> {
    const sent = items.map((item) => this.ledger?.find(this.#memory.isTrusted ? item : byContent(item)))
    if (this.ends.tree) return items.map((item, index) => isListed(item, sent[index]))
    const ids = sent.flatMap((counterpart) => counterpart?.id ?? [])
    const current = new Set(await currentAmong(call, this.ends.root as URL, ids))
    return items.map((item, index) => {
      if (current.has(sent[index]?.id ?? '')) item.counterpart = sent[index]
      return item.counterpart !== undefined
    })
  }
}

/** For a run that trusts no file's times, the ledger knows a file by its plain SHA-256 instead. */
function byContent(item: Item): Item {
  return { ...item, identity: item.sha256 }
}

function isListed(item: Item, sent: Counterpart | undefined): boolean {
  const { id, sha256 } = entryOf(item)
  return sent?.id === id && sent.sha256 === sha256
}

/** A file `x` is stored as `x.age`, where a folder or a link of that name would hide it. */
async function refuseClashes({ folder, isExcluded, links }: Ends): Promise<void> {
  for await (const page of localTree(folder, isExcluded, links)) {
    for (const { path, kind } of page) {
      const name = path.replace(/\/$/, '')
      const isStoredAsItIs = kind === 'folder' || (kind === 'link' && links)
      if (!isStoredAsItIs || !isEncrypted(name) || isExcluded(plainName(name))) continue
      const file = join(folder, plainName(name))
      if (!(await lstat(file).catch(() => undefined))?.isFile()) continue
      const clash = `Once encrypted, ${quoted(file)} would have the name of the ${kind} ${quoted(join(folder, name))}.`
      throw new LocalFileError(
        'in_the_way',
        file,
        `${clash} Rename or exclude one of them. Nothing was sent.`,
      )
    }
  }
}
