import { readlink, symlink } from 'node:fs/promises'
import { dirname, join } from 'node:path'
import { sha256Of } from '../../../platform/checksums.js'
import { makeDirectory, renameFile, syncDirectory } from '../../../platform/durable.js'
import { scratchStem } from '../../../platform/local-names.js'
import { quoted } from '../../../protocol/text.js'
import { inTheWay } from '../../download/file.js'
import { IntegrityError } from '../../errors.js'
import type { Transfer } from '../../transfer/transfer.js'
import { fetchBatch } from '../batch/fetcher.js'
import { entryOf, type Item } from '../item.js'

const AT_ONCE = 400

/** Makes a download's symbolic links. Their targets are fetched many to a request. */
export class LinkRestorer {
  readonly #expected: Item[] = []
  #targets = new Map<Item, Buffer>()

  constructor(
    private readonly root: URL,
    private readonly mayReplace = false,
  ) {}

  /** Each link is announced first, in the order in which they will be restored. */
  expect(item: Item): void {
    this.#expected.push(item)
  }

  /** False if the link is there already. Throws if another is in its way. */
  async isNeeded(item: Item): Promise<boolean> {
    const present = await readlink(item.file, 'buffer').catch(() => undefined)
    if (present && sha256Of(present) === entryOf(item).sha256) return false
    if (present && !this.mayReplace) throw inTheWay(item.file)
    return true
  }

  async restore(item: Item, transfer: Transfer): Promise<void> {
    if (!(await this.isNeeded(item))) return
    const folder = dirname(item.file)
    const scratch = join(folder, `${scratchStem()}-0.tmp`)
    const target = await this.#targetOf(item, transfer)
    await makeDirectory(folder)
    await symlink(target, scratch)
    await renameFile(scratch, item.file)
    await syncDirectory(folder)
  }

  async #targetOf(item: Item, transfer: Transfer): Promise<Buffer> {
    if (!this.#targets.has(item)) {
      const from = this.#expected.indexOf(item)
      const links = this.#expected.slice(from, from + AT_ONCE)
      const { bytes, arrived } = await fetchBatch(transfer, this.root, links, entryOf)
      this.#targets = new Map(
        arrived.map(({ item, start, size }) => [item, bytes.subarray(start, start + size)]),
      )
    }
    const target = this.#targets.get(item)
    if (target && !target.includes(0)) return target
    throw new IntegrityError(
      'block_damaged',
      `The link ${quoted(item.name)} is damaged on the server, or has just been deleted.`,
    )
  }
}
