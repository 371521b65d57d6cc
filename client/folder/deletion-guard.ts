/** What holds a mirror's deletions back, in either direction: failures, an empty source, and `maxDelete`. */

import { quoted } from '../../protocol/text.js'
import { LonghaulError } from '../errors.js'
import { amount } from '../settings.js'
import { term } from '../terms.js'
import type { FolderOptions } from '../types.js'
import type { Item } from './item.js'
import type { Reporter } from './report.js'

export class DeletionGuard {
  /** How many files and links each end had. */
  readonly counts = { source: 0, destination: 0 }
  readonly #report: Reporter
  readonly #most: number
  readonly #deletes: boolean
  readonly #spared = new Set<string>()
  #allowed = 0
  #withheld = 0

  constructor(report: Reporter, options: FolderOptions) {
    this.#report = report
    this.#deletes = options.delete === true
    this.#most = Math.floor(amount(options.maxDelete, 'maxDelete', 0) ?? Number.POSITIVE_INFINITY)
  }

  /** Hears of each item of the walk. */
  count({ local, remote, action }: Item, direction: 'up' | 'down'): void {
    if (action === 'leave-out' || action === 'none') return
    const isHere = local?.kind === 'file' || local?.kind === 'link'
    const isThere = remote !== undefined && remote.entry.kind !== 'folder'
    if (direction === 'up' ? isHere : isThere) this.counts.source++
    if (direction === 'up' ? isThere : isHere) this.counts.destination++
  }

  /** The source has something here that is left out, so what stands for it must stay. */
  spare(path: string): void {
    if (this.#deletes) this.#spared.add(path)
  }

  isSpared(path: string): boolean {
    for (let end = path.length; end > 0 && this.#spared.size > 0; end = path.lastIndexOf('/', end - 1))
      if (this.#spared.has(path.slice(0, end))) return true
    return false
  }

  get isSourceSound(): boolean {
    return this.#report.result.totals.failed === 0 && this.counts.source > 0
  }

  /** Whether deleting may begin. If it may not, that is a failure. */
  mayBegin(source: string): boolean {
    if (this.isSourceSound) return true
    const reason =
      this.#report.result.totals.failed > 0
        ? 'not all of it could be read and transferred. Mend that, and run this again'
        : `it holds no file. To delete a folder, use ${term('removeFolder()')} or your system's own command`
    const message = `Nothing was deleted for ${quoted(source)}, because ${reason}.`
    this.#report.fail(source, new LonghaulError('nothing_deleted', message))
    return false
  }

  /** Whether `maxDelete` has held anything back. */
  get isHolding(): boolean {
    return this.#withheld > 0
  }

  allows(count: number): boolean {
    return this.#allowed + count <= this.#most
  }

  /** Asked before each name is deleted. As in rsync, the first `maxDelete` go and the rest stay. */
  allowOne(): boolean {
    const isAllowed = this.allows(1)
    if (isAllowed) this.#allowed++
    else this.#withheld++
    return isAllowed
  }

  /** To be called when deleting is over. */
  end(destination: string): void {
    if (this.#withheld === 0) return
    const message = `Stopped deleting in ${quoted(destination)} at the limit, and left ${this.#withheld} more. Check the source, or raise ${term('maxDelete')}.`
    this.#report.fail(destination, new LonghaulError('max_delete', message))
  }

  /** A sentence about a run that has deleted most of the destination's files; undefined for any other. */
  ifMost(deleted: number, destination: string, isDryRun = false): string | undefined {
    const before = this.counts.destination
    if (2 * deleted <= before) return undefined
    return `This ${isDryRun ? 'would remove' : 'removed'} most of ${quoted(destination)}: ${before === 1 ? 'its only file' : `${deleted} of its ${before} files`}.`
  }
}
