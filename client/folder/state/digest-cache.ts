import { randomBytes } from 'node:crypto'
import { createReadStream } from 'node:fs'
import { appendFile, readdir, realpath, rename, rm } from 'node:fs/promises'
import { join, resolve } from 'node:path'
import { sha256Of } from '../../../platform/checksums.js'
import { makeDirectory } from '../../../platform/durable.js'
import { compareNames } from '../../../protocol/tree.js'

const VERSION = 1
const WRITE_SIZE = 256 * 1024

type Line = [path: string, identity: string, sha256: string]

/**
 * The SHA-256 of each file of one local folder, so that an unchanged tree is not read again. It is a sorted
 * list, read and written anew beside the walk. If it cannot be kept, only time is lost.
 */
export class DigestCache {
  readonly #old: AsyncIterator<Line[]>
  #lines: Line[] | undefined = []
  #next = 0
  #unwritten = `${JSON.stringify({ version: VERSION })}\n`
  #writing: Promise<void> = Promise.resolve()

  private constructor(
    private readonly path: string,
    private scratch: string | undefined,
  ) {
    this.#old = linesOf(path)
  }

  static async open(stateDir: string, folder: string, isReadOnly: boolean): Promise<DigestCache> {
    const directory = join(stateDir, 'digests')
    const name = sha256Of(await realpath(folder).catch(() => resolve(folder))).slice(0, 32)
    const prepare = async (): Promise<string> => {
      await makeDirectory(directory, 0o700)
      for (const left of await readdir(directory))
        if (left.startsWith(`${name}.`)) await rm(join(directory, left), { force: true })
      return join(directory, `${name}.${randomBytes(6).toString('hex')}`)
    }
    return new DigestCache(
      join(directory, name),
      isReadOnly ? undefined : await prepare().catch(() => undefined),
    )
  }

  /** Paths must be asked for in order. */
  async find(path: string, identity: string): Promise<string | undefined> {
    while (this.#lines) {
      const line = this.#lines[this.#next]
      const order = line && compareNames(line[0], path)
      if (order === undefined) [this.#lines, this.#next] = [(await this.#old.next()).value, 0]
      else if (order > 0) break
      else {
        this.#next++
        if (order === 0) return line?.[1] === identity ? line[2] : undefined
      }
    }
    return undefined
  }

  /** In order too. */
  keep(...line: Line): void {
    this.#unwritten += `${JSON.stringify(line)}\n`
    if (this.#unwritten.length > WRITE_SIZE) this.#write()
  }

  /** What an interrupted walk did not reach stays as it was. */
  async close(isComplete: boolean): Promise<void> {
    for (; !isComplete && this.#lines; [this.#lines, this.#next] = [(await this.#old.next()).value, 0]) {
      for (const line of this.#lines.slice(this.#next)) this.keep(...line)
      await this.#writing
    }
    await this.#old.return?.()
    this.#write()
    await this.#writing
    if (this.scratch) await rename(this.scratch, this.path).catch(() => {})
  }

  #write(): void {
    const text = this.#unwritten
    this.#unwritten = ''
    this.#writing = this.#writing.then(async () => {
      const scratch = this.scratch
      if (!scratch) return
      await appendFile(scratch, text, { mode: 0o600 }).catch(async () => {
        this.scratch = undefined
        await rm(scratch, { force: true }).catch(() => {})
      })
    })
  }
}

/** It ends at whatever cannot be read. */
async function* linesOf(path: string): AsyncGenerator<Line[]> {
  let rest = ''
  let isFirst = true
  try {
    for await (const text of createReadStream(path, { encoding: 'utf8', highWaterMark: WRITE_SIZE })) {
      const whole: string = rest + text
      const end = whole.lastIndexOf('\n')
      rest = whole.slice(end + 1)
      const lines = JSON.parse(`[${whole.slice(0, Math.max(0, end)).replaceAll('\n', ',')}]`)
      if (isFirst && lines.shift()?.version !== VERSION) return
      isFirst = false
      yield lines
    }
  } catch {
    // The files are read instead.
  }
}
