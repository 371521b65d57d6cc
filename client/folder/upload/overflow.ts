/**
 * A mirror adds before it deletes, so for a while it needs room for both. Files that meet a full quota or disk wait here
 * until the walk is over. Then what the mirror would delete anyway goes early, provided that the result fits.
 */

import { quoted } from '../../../protocol/text.js'
import type { Paged } from '../../../protocol/tree.js'
import { askJson } from '../../api/requests.js'
import { hasStatus, ServerError } from '../../errors.js'
import { term } from '../../terms.js'
import type { Item } from '../item.js'
import type { FolderJob } from '../job.js'
import type { Pair } from '../pairs.js'
import { Spool } from '../spool.js'
import { Kinship } from './kinship.js'
import type { Pruner } from './pruner.js'

export class Overflow {
  /** Set from the first refusal until the waiting files are taken. */
  refusal: ServerError | undefined
  readonly kinship: Kinship
  #waiting = new Spool<Pair>()

  constructor(stateDir: string, destination: string) {
    this.kinship = new Kinship(stateDir, destination)
  }

  async add({ path, local, remote }: Item): Promise<void> {
    await this.#waiting.add({ path, local, remote })
  }

  /** Returns the waiting files once room has been made for some of them, or else throws. */
  async makeRoom(job: FolderJob, pruner: Pruner, root: URL, prefix: string): Promise<Paged<Pair>> {
    const refusal = this.refusal as ServerError
    if (!job.guard.isSourceSound) throw refusal
    if ((await pruner.removeSuperseded()) === 0) {
      if (pruner.surplus.length === 0 || !job.guard.allows(pruner.surplus.length)) throw refusal
      const { growth, isKin } = await this.#weigh(pruner)
      if (growth > 0)
        await askJson(job.call, root, 'api/room', 'POST', { size: growth }).catch((error: unknown) => {
          throw hasStatus(error, 404) ? refusal : error
        })
      // The stored files would give way for good, and this looks like the wrong source.
      if (!isKin && pruner.keep > 0) {
        const way = `It would fit in place of what ${quoted(prefix)} holds, most of which the source lacks. Check the source. If that may go for good, add ${term('keep')} 0.`
        throw new ServerError(refusal.status, refusal.code, `${refusal.message} ${way}`)
      }
      job.call.notice('limited', `Deleting from ${quoted(prefix)} first, to make room for the rest.`)
      if ((await pruner.removeSurplus(job.guard)) === 0) throw refusal
    }
    const waiting = this.#waiting
    this.#waiting = new Spool()
    this.refusal = undefined
    return (async function* (): Paged<Pair> {
      try {
        yield* waiting.pages()
      } finally {
        await waiting.close()
      }
    })()
  }

  close(): Promise<void> {
    return this.#waiting.close()
  }

  /**
   * By how much the folder will have grown in the end, and whether the source is the same folder: it has a quarter of what
   * is stored, or what waits is mostly stored already under other names. Renaming keeps a file's time.
   */
  async #weigh({ surplus }: Pruner): Promise<{ growth: number; isKin: boolean }> {
    const times = new Set<number | undefined>()
    const sizes = { surplus: 0, waiting: 0, renamed: 0, replaced: 0 }
    for await (const page of surplus.pages()) {
      for (const version of page.flatMap(({ versions }) => versions)) {
        sizes.surplus += version.size
        if (version.modified !== undefined && !this.kinship.isUnproven(version)) times.add(version.modified)
      }
    }
    for await (const page of this.#waiting.pages()) {
      for (const { local, remote } of page) {
        for (const { size } of remote ? [remote.entry, ...remote.others] : []) sizes.replaced += size
        sizes.waiting += local?.size ?? 0
        if (local?.kind === 'file' && times.has(local.modified)) sizes.renamed += local.size
      }
    }
    return {
      growth: sizes.waiting - sizes.replaced - sizes.surplus,
      isKin: this.kinship.outweighs(sizes.surplus) || 2 * sizes.renamed > sizes.waiting,
    }
  }
}
