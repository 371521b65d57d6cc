/**
 * How much of a stored folder the source of a mirror still has. A run from a wrong source that fails part of the way leaves
 * some of its files on the server, and those must not make that source look right the next night. So the time at which a
 * run begins is remembered until the stored folder is known to hold nothing but one source's files.
 */
import { mkdir, readFile, rm, writeFile } from 'node:fs/promises'
import { dirname, join } from 'node:path'
import { isFinished, type Named } from '../../../protocol/names.js'
import { sha256Of } from '../../transfer/transfer.js'
import type { RemoteTree } from '../remote-tree.js'

const VERSION = 1

export class Kinship {
  /** The size of the stored files whose names the source has. */
  shared = 0
  /** Whether the source has every stored name that the walk has come to. */
  hasAll = true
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
    if (isEmpty) return this.settle()
    if (this.#incompleteSince !== undefined || startedAt === undefined) return
    this.#incompleteSince = startedAt
    const text = JSON.stringify({ version: VERSION, since: startedAt })
    await mkdir(dirname(this.#path), { recursive: true, mode: 0o700 })
      .then(() => writeFile(this.#path, text, { mode: 0o600 }))
      .catch(() => {})
  }

  /** The source has this stored name. */
  has({ entry, others }: Named): void {
    const since = this.#incompleteSince ?? Number.POSITIVE_INFINITY
    this.shared +=
      [entry, ...others].find((version) => isFinished(version) && version.createdAt < since)?.size ?? 0
  }

  /** Nothing is stored that the source lacks. */
  async settle(): Promise<void> {
    if (this.#incompleteSince !== undefined) await rm(this.#path, { force: true }).catch(() => {})
  }
}
