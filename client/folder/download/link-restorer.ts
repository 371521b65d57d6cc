import { readlink, symlink } from 'node:fs/promises'
import { dirname, join } from 'node:path'
import { makeDirectory, renameFile, syncDirectory } from '../../../platform/durable.js'
import { scratchStem } from '../../../platform/local-names.js'
import { quoted } from '../../../protocol/text.js'
import { inTheWay } from '../../download/file.js'
import { IntegrityError } from '../../errors.js'
import { sha256Of, type Transfer } from '../../transfer/transfer.js'
import { fetchBatch } from '../batch/fetcher.js'
import { entryOf, type FolderJob, type Item } from '../job.js'

const AT_ONCE = 400

/** Makes a download's symbolic links. Their targets are fetched many to a request. */
export class LinkRestorer {
  readonly #job: FolderJob
  readonly #root: URL
  readonly #mayReplace: boolean
  readonly #expected: Item[] = []
  #targets = new Map<Item, Buffer>()

  constructor(job: FolderJob, root: URL, mayReplace = false) {
    this.#job = job
    this.#root = root
    this.#mayReplace = mayReplace
  }

  /** Each link is announced first, in the order in which they will be restored. */
  expect(item: Item): void {
    this.#expected.push(item)
  }

  async restore(item: Item, transfer: Transfer): Promise<void> {
    const { name, size, sha256 } = entryOf(item)
    const present = await readlink(item.file, 'buffer').catch(() => undefined)
    if (present && sha256Of(present) === sha256) return
    if (present && !this.#mayReplace) throw inTheWay(item.file)
    if (this.#job.options.dryRun) return this.#job.change({ action: 'download', name, size })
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
      const { bytes, starts } = await fetchBatch(transfer, this.#root, links.map(entryOf))
      this.#targets = new Map(
        links.flatMap((link, index) =>
          starts[index] === undefined
            ? []
            : [[link, bytes.subarray(starts[index], starts[index] + link.size)]],
        ),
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
