/**
 * How much of a stored folder the source of a mirror still has. A run from a wrong source that fails part of the way leaves
 * some of its files on the server, and those must not make that source look right the next night. So when a run finds that
 * its source lacks stored files, its time is remembered until some run is complete.
 */
import { mkdir, readFile, rm, writeFile } from 'node:fs/promises'
import { dirname, join } from 'node:path'
import { isFinished, type Named } from '../../../protocol/names.js'
import { sha256Of } from '../../transfer/transfer.js'

const VERSION = 1

export class Kinship {
  /** The size of the stored files whose names the source has. */
  shared = 0
  readonly #path: string
  #startedAt: number | undefined
  #incompleteSince: number | undefined

  constructor(stateDir: string, destination: string) {
    this.#path = join(stateDir, 'incomplete', sha256Of(destination).slice(0, 32))
  }

  /** `startedAt` is by the server's clock. */
  async begin(startedAt: number | undefined): Promise<void> {
    this.#startedAt = startedAt
    const note = await readFile(this.#path, 'utf8')
      .then(JSON.parse)
      .catch(() => undefined)
    if (note?.version === VERSION) this.#incompleteSince = note.since
  }

  /** The source has this stored name. */
  has({ entry, others }: Named): void {
    const since = this.#incompleteSince ?? Number.POSITIVE_INFINITY
    this.shared +=
      [entry, ...others].find((version) => isFinished(version) && version.createdAt < since)?.size ?? 0
  }

  /** The source lacks a stored name. */
  async lacks(): Promise<void> {
    if (this.#incompleteSince !== undefined || this.#startedAt === undefined) return
    this.#incompleteSince = this.#startedAt
    const text = JSON.stringify({ version: VERSION, since: this.#startedAt })
    await mkdir(dirname(this.#path), { recursive: true, mode: 0o700 })
      .then(() => writeFile(this.#path, text, { mode: 0o600 }))
      .catch(() => {})
  }

  /** All of the source is stored. */
  async settle(): Promise<void> {
    if (this.#incompleteSince !== undefined) await rm(this.#path, { force: true }).catch(() => {})
  }
}
