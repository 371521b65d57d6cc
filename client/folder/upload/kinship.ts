/**
 * How much of a stored folder the source of a mirror still has. A run from a wrong source that fails part of the way leaves
 * some of its files on the server, and those must not make that source look right the next night. So the time at which a
 * run begins is remembered, until a source looks right by the files from before then, and has all that has come since.
 */
import { mkdir, readFile, rm, writeFile } from 'node:fs/promises'
import { dirname, join } from 'node:path'
import { sha256Of } from '../../../platform/checksums.js'
import { isFinished, type Named } from '../../../protocol/names.js'
import type { TreeEntry } from '../../../protocol/tree.js'
import type { RemoteTree } from '../remote-tree.js'

const VERSION = 1

export class Kinship {
  /** The size of the files from before that time: those that the source has, that a mirror deletes, and that it spares. */
  readonly #sizes = { shared: 0, surplus: 0, spared: 0 }
  /** Whether the source lacks any that has come since. */
  readonly #lacksLater = { surplus: false, spared: false }
  /** Files that wait for room come by a second time. */
  #isWalked = false
  readonly #path: string
  #incompleteSince: number | undefined

  constructor(stateDir: string, destination: string) {
    this.#path = join(stateDir, 'incomplete', sha256Of(destination).slice(0, 32))
  }

  /** Comes before anything is sent. */
  async begin({ startedAt, isEmpty }: RemoteTree): Promise<void> {
    const note = await readFile(this.#path, 'utf8')
      .then(JSON.parse)
      .catch(() => undefined)
    if (note?.version === VERSION) this.#incompleteSince = note.since
    if (isEmpty) return this.#forget()
    if (this.#incompleteSince !== undefined || startedAt === undefined) return
    this.#incompleteSince = startedAt
    const text = JSON.stringify({ version: VERSION, since: startedAt })
    await mkdir(dirname(this.#path), { recursive: true, mode: 0o700 })
      .then(() => writeFile(this.#path, text, { mode: 0o600 }))
      .catch(() => {})
  }

  /** The source has this stored name. */
  has({ entry, others }: Named): void {
    if (this.#isWalked) return
    this.#sizes.shared +=
      [entry, ...others].find((one) => isFinished(one) && !this.isUnproven(one))?.size ?? 0
  }

  /** The source lacks this stored file, or has not been searched for it. */
  lacks(entry: TreeEntry, kind: 'surplus' | 'spared'): void {
    if (!isFinished(entry) || !entry.size) return
    if (this.isUnproven(entry)) this.#lacksLater[kind] = true
    else this.#sizes[kind] += entry.size
  }

  /** Whether the source has a quarter of the stored bytes, if it lacks so many. */
  outweighs(lacking: number): boolean {
    return 3 * this.#sizes.shared >= lacking
  }

  /** Comes after a walk that reached its end. */
  async settle({ isPruned }: { isPruned: boolean }): Promise<void> {
    this.#isWalked = true
    const { surplus, spared } = this.#sizes
    // A source may have replaced everything but a stray excluded file, which must not keep it unproven for ever.
    const isSettled = isPruned
      ? this.outweighs(spared) || 100 * spared <= surplus
      : !this.#lacksLater.surplus && this.outweighs(spared + surplus)
    if (isSettled && !this.#lacksLater.spared) await this.#forget()
  }

  /** Whether it may have come from a wrong source. */
  isUnproven({ createdAt }: Pick<TreeEntry, 'createdAt'>): boolean {
    return this.#incompleteSince !== undefined && createdAt >= this.#incompleteSince
  }

  async #forget(): Promise<void> {
    if (this.#incompleteSince !== undefined) await rm(this.#path, { force: true }).catch(() => {})
  }
}
