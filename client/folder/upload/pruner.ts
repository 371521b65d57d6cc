/** What an upload removes from the server: old versions, and for a mirror the names that its source lacks. */

import { DEFAULT_KEEP, type Retirement } from '../../../protocol/history.js'
import { isNewer, type Named } from '../../../protocol/names.js'
import { formatDuration, quoted } from '../../../protocol/text.js'
import type { TreeEntry } from '../../../protocol/tree.js'
import { fetchHistory, retireVersions } from '../../api/history.js'
import { tooOld } from '../../errors.js'
import type { Call } from '../../http/call.js'
import { amount } from '../../settings.js'
import { term } from '../../terms.js'
import type { FolderOptions, KeepOptions } from '../../types.js'
import type { DeletionGuard } from '../deletion-guard.js'
import type { RemoteTree } from '../remote-tree.js'
import { removeFiles } from '../remove.js'
import type { Reporter } from '../report.js'
import { Spool } from '../spool.js'

const VERSIONS_AT_ONCE = 500

type Version = Pick<TreeEntry, 'id' | 'sequence' | 'size' | 'kind' | 'modified' | 'createdAt'> & {
  isOld: boolean
}

/** Versions of one name, oldest first. */
export interface Doomed {
  name: string
  versions: Version[]
  /** The version that stays. */
  while?: string
}

export class Pruner {
  /** In milliseconds. */
  readonly keep: number
  /** The names that the source lacks. */
  surplus = new Spool<Doomed>()
  /** How many files have gone with all their versions. */
  removedFiles = 0
  readonly #isDryRun: boolean
  /** Files that this run has stored, and that a hook has named otherwise. */
  readonly #renamed = new Set<string>()
  #superseded = new Spool<Doomed>()
  #kept = 0
  #destroyed = 0

  constructor(
    private readonly call: Call,
    private readonly root: URL,
    private readonly tree: RemoteTree,
    private readonly report: Reporter,
    options: FolderOptions & KeepOptions,
  ) {
    const keep = amount(options.keep, 'keep', 0)
    if (keep && tree.startedAt === undefined) throw tooOld('keep history')
    this.keep = Math.min(keep ?? DEFAULT_KEEP, Number.MAX_SAFE_INTEGER)
    this.#isDryRun = options.dryRun ?? false
  }

  get hasWork(): boolean {
    return this.surplus.length + this.#superseded.length > 0
  }

  /** The listing may show it under a name that the source lacks. */
  protect(id: string): void {
    this.#renamed.add(id)
  }

  /** Notes the versions that are older than the one with this id. One that is not listed is newer than all. */
  async keepOnly({ name, entry, others }: Named, id: string | undefined): Promise<void> {
    const listed = [entry, ...others]
    const newest = listed.find((version) => version.id === id)
    // A newer one is unfinished, and may be another machine's that is to go on.
    const older = listed.filter((version) => !newest || isNewer(newest, version))
    if (older.length > 0) await this.#superseded.add({ name, versions: versionsOf(older), while: id })
  }

  async addSurplus({ name, entry, others }: Named): Promise<void> {
    await this.surplus.add({ name, versions: versionsOf([entry, ...others], entry) })
  }

  /** Returns how many versions have gone. */
  async removeSuperseded(): Promise<number> {
    const superseded = this.#superseded
    this.#superseded = new Spool()
    return this.#remove(superseded, () => true)
  }

  async removeSurplus(guard: DeletionGuard): Promise<number> {
    const { surplus } = this
    this.surplus = new Spool()
    return this.#remove(surplus, () => guard.allowOne())
  }

  /** Says what was not as asked, and returns a sentence on how to get back what has gone. */
  async conclude(name: string): Promise<string | undefined> {
    const { startedAt } = this.tree
    const count = (versions: number): string => `${versions} ${versions === 1 ? 'version' : 'versions'}`
    if (this.#kept > 0)
      this.call.notice(
        'ignored',
        `Kept ${count(this.#kept)} in ${quoted(name)} that changed while this ran, or that nothing has replaced.`,
      )
    if (this.#destroyed > 0) {
      const cause =
        startedAt === undefined ? 'This server is too old to keep history' : "The server's disk is full"
      this.call.warn('limited', `${cause}, so ${count(this.#destroyed)} in ${quoted(name)} went for good.`)
    }
    if (
      this.#isDryRun ||
      this.keep === 0 ||
      startedAt === undefined ||
      this.report.result.totals.deleted === 0
    )
      return undefined
    if (this.#destroyed > 0 || (await this.#hasLostHistory(name, startedAt))) {
      const lost = `For lack of room, some of what this run removed from ${quoted(name)} is gone for good.`
      if (this.#destroyed === 0) this.call.warn('limited', lost)
      return undefined
    }
    const period = formatDuration(this.keep).replace(/ 0.$/, '')
    return `For ${period}, a download with ${term('asOf')} ${new Date(startedAt).toISOString()} brings it back as it was.`
  }

  async close(): Promise<void> {
    await Promise.all([this.surplus.close(), this.#superseded.close()])
  }

  async #hasLostHistory(prefix: string, since: number): Promise<boolean> {
    if (!this.call.hasGivenWay) return false
    const { completeSince } = await fetchHistory(this.call, prefix, this.root)
    return Date.parse(completeSince ?? '') >= since
  }

  async #remove(spool: Spool<Doomed>, isAllowed: () => boolean): Promise<number> {
    let pending: Doomed[] = []
    let size = 0
    let removed = 0
    const flush = async (): Promise<void> => {
      removed += await this.#send(pending)
      pending = []
      size = 0
    }
    try {
      for await (const page of spool.pages()) {
        for (const doomed of page) {
          const versions = doomed.versions.filter(({ id }) => !this.#renamed.has(id))
          if (versions.length === 0 || !isAllowed()) continue
          // A name's versions go in one request if they fit, and so at one moment.
          if (size + versions.length > VERSIONS_AT_ONCE) await flush()
          while (versions.length > 0) {
            const some = versions.splice(0, VERSIONS_AT_ONCE)
            pending.push({ ...doomed, versions: some })
            size += some.length
            if (versions.length > 0) await flush()
          }
        }
      }
      await flush()
      return removed
    } finally {
      await spool.close()
    }
  }

  async #send(names: Doomed[]): Promise<number> {
    const kept = new Set(this.#isDryRun || names.length === 0 ? [] : await this.#ask(names))
    let removed = 0
    for (const { name, versions } of names) {
      for (const { id, size, kind, isOld } of versions.filter(({ id }) => !kept.has(id))) {
        this.report.change({ action: 'delete', name, size, id, ...(isOld && { isOldVersion: true }) })
        if (!isOld && kind !== 'folder') this.removedFiles++
        removed++
      }
    }
    this.#kept += kept.size
    return removed
  }

  /** Returns the ids of those that stay. */
  async #ask(names: Doomed[]): Promise<string[]> {
    if (this.tree.startedAt === undefined) {
      const ids = names.flatMap(({ versions }) => versions.map(({ id }) => id))
      await removeFiles(this.call, this.root, ids, this.tree.hasBatches)
      if (this.keep > 0) this.#destroyed += ids.length
      return []
    }
    const retirements = names.map(
      (name): Retirement => ({
        while: name.while,
        versions: name.versions.map(({ id, sequence }) => ({ id, sequence })),
      }),
    )
    const { kept, destroyed } = await retireVersions(this.call, this.root, retirements, this.keep)
    this.#destroyed += destroyed.length
    return kept
  }
}

/** `newest` comes last, after any that is unfinished. */
function versionsOf(listed: TreeEntry[], newest?: TreeEntry): Version[] {
  return listed
    .map((entry) => {
      const { id, sequence, size, kind, modified, createdAt } = entry
      return { id, sequence, size, kind, modified, createdAt, isOld: entry !== newest }
    })
    .reverse()
}
