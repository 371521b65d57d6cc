/** What the two ends of a download have, path by path. */
import type { Named } from '../../../protocol/names.js'
import type { Paged, TreeEntry } from '../../../protocol/tree.js'
import type { Call } from '../../http/call.js'
import type { DownloadFolderOptions } from '../../types.js'
import { chosenNames } from '../choice.js'
import type { DownloadCodec } from '../codec/codec.js'
import type { FolderJob } from '../job.js'
import { localTree } from '../local-tree.js'
import type { Pair } from '../pairs.js'
import { existingTree, type RemoteFolder, type RemoteTree } from '../remote-tree.js'

type Warned = Pick<Call, 'warn'>

const SILENT: Warned = { warn: (): void => {} }

export class Survey {
  constructor(
    private readonly job: FolderJob,
    private readonly ends: RemoteFolder & { folder: string },
    private readonly options: DownloadFolderOptions,
    private readonly codec: DownloadCodec,
  ) {}

  /** `isThere` is false if the local folder did not exist when the run began. */
  pairs(tree: RemoteTree, isThere: boolean, warned: Warned = this.job.call): Paged<Pair> {
    const { folder, prefix } = this.ends
    const { isExcluded } = this.job
    const { delete: mustList, links = false } = this.options
    async function* local(): ReturnType<typeof localTree> {
      try {
        if (isThere) yield* localTree(folder, isExcluded, links)
      } catch (error) {
        // A write-only folder can still be saved into.
        if (mustList) throw error
      }
    }
    return this.codec.pairUp(local(), this.#names(tree, warned), prefix)
  }

  /** A look of its own, which warns of nothing. */
  async preview(): Promise<Paged<Pair>> {
    return this.pairs(await existingTree(this.job.call, this.ends), true, SILENT)
  }

  /** A second look at the listing, for the rare questions that one walk cannot answer. */
  async *storedPaths(): AsyncGenerator<string> {
    const tree = await existingTree(this.job.call, this.ends)
    for await (const page of this.#names(tree, SILENT))
      for (const { entry } of page) yield this.#pathOf(entry)
  }

  #names(tree: RemoteTree, warned: Warned): Paged<Named> {
    const { isExcluded, guard } = this.job
    const isWanted = (entry: TreeEntry): boolean => !isExcluded(this.#pathOf(entry))
    return chosenNames(warned, tree, isWanted, this.options.allOwners, (entry) =>
      guard.spare(this.#pathOf(entry)),
    )
  }

  #pathOf({ name, kind }: TreeEntry): string {
    return this.codec.localPath(name.slice(this.ends.prefix.length), kind)
  }
}
