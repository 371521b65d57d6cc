/**
 * How much of a stored folder the source of a mirror still has. A mirror that runs out of room leaves some of its files on
 * the server, and those must not make a wrong source look right the next night. So the time of such a run is remembered.
 */
import { mkdir, readFile, rm, writeFile } from 'node:fs/promises'
import { dirname, join } from 'node:path'
import type { TreeEntry } from '../../../protocol/tree.js'
import { sha256Of } from '../../transfer/transfer.js'

const VERSION = 1

export class Kinship {
  /** The size of the stored files whose names the source has. */
  shared = 0
  readonly #path: string
  #startedAt: number | undefined
  #fullSince: number | undefined

  constructor(stateDir: string, destination: string) {
    this.#path = join(stateDir, 'overflows', sha256Of(destination).slice(0, 32))
  }

  /** `startedAt` is by the server's clock. */
  async begin(startedAt: number | undefined): Promise<void> {
    this.#startedAt = startedAt
    const note = await readFile(this.#path, 'utf8')
      .then(JSON.parse)
      .catch(() => undefined)
    if (note?.version === VERSION) this.#fullSince = note.since
  }

  share({ size, createdAt }: TreeEntry): void {
    if (this.#fullSince === undefined || createdAt < this.#fullSince) this.shared += size
  }

  /** This run has met a full quota or disk. */
  async noteOverflow(): Promise<void> {
    if (this.#fullSince !== undefined || this.#startedAt === undefined) return
    this.#fullSince = this.#startedAt
    const text = JSON.stringify({ version: VERSION, since: this.#fullSince })
    await mkdir(dirname(this.#path), { recursive: true, mode: 0o700 })
      .then(() => writeFile(this.#path, text, { mode: 0o600 }))
      .catch(() => {})
  }

  /** The mirror is complete. */
  async settle(): Promise<void> {
    if (this.#fullSince !== undefined) await rm(this.#path, { force: true }).catch(() => {})
  }
}
