/** What this machine remembers of single files between runs, in short lists in the state directory. Losing one costs only time. */
import { randomBytes } from 'node:crypto'
import { readFile, rm } from 'node:fs/promises'
import { join } from 'node:path'
import { makeDirectory, replaceFile } from '../platform/durable.js'

const VERSION = 1

/** A text for each file's identity. The oldest give way. */
class RememberedList {
  constructor(
    private readonly name: string,
    readonly most: number,
  ) {}

  async read(stateDir: string): Promise<Map<string, string>> {
    try {
      const { version, marks: entries } = JSON.parse(await readFile(join(stateDir, this.name), 'utf8'))
      return new Map(version === VERSION ? entries : [])
    } catch {
      return new Map()
    }
  }

  async clear(stateDir: string): Promise<void> {
    await rm(join(stateDir, this.name), { force: true }).catch(() => {})
  }

  /** False if they cannot be kept. */
  async add(stateDir: string, added: Map<string, string>): Promise<boolean> {
    if (added.size === 0) return true
    const earlier = [...(await this.read(stateDir))].filter(([identity]) => !added.has(identity))
    const text = JSON.stringify({ version: VERSION, marks: [...earlier, ...added].slice(-this.most) })
    try {
      await makeDirectory(stateDir, 0o700)
      await replaceFile(join(stateDir, this.name), text, { mode: 0o600 })
      return true
    } catch {
      return false
    }
  }
}

/**
 * A write through a memory map may move none of a file's times, so what is remembered of the file stays wrong. A
 * verification lists each file that it finds different here, with a random suffix that gives it a new identity in every cache.
 */
export const SUSPECTS: RememberedList = new RememberedList('suspects.json', 20_000)

/** The SHA-256s of the files that were last uploaded by themselves. A folder has a `DigestCache` instead. */
export const SENT_DIGESTS: RememberedList = new RememberedList('sent.json', 500)

export type Suspects = Map<string, string>

export function suspect(suspects: Suspects, identity: string): void {
  if (suspects.size < SUSPECTS.most) suspects.set(identity, randomBytes(4).toString('hex'))
}
