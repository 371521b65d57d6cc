import { createReadStream } from 'node:fs'
import { appendFile, mkdtemp, rm } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { createInterface } from 'node:readline'

const RUN = 1000
const IN_MEMORY = 10 * RUN

/** A list that is needed only at the end of a job, and may be too long for memory. */
export class Spool<T> {
  length = 0
  #items: T[] = []
  #folder: string | undefined
  #writing: Promise<void> = Promise.resolve()

  async add(item: T): Promise<void> {
    this.length++
    if (this.#items.push(item) < IN_MEMORY) return
    const items = this.#items.splice(0)
    this.#writing = this.#writing.then(async () => {
      this.#folder ??= await mkdtemp(join(tmpdir(), 'longhaul-'))
      for (let start = 0; start < items.length; start += RUN)
        await appendFile(join(this.#folder, 'spool'), `${JSON.stringify(items.slice(start, start + RUN))}\n`)
    })
    await this.#writing
  }

  /** In order, up to a thousand at a time. */
  async *pages(): AsyncGenerator<T[]> {
    if (this.#folder)
      for await (const line of createInterface(createReadStream(join(this.#folder, 'spool'))))
        yield JSON.parse(line)
    for (let start = 0; start < this.#items.length; start += RUN) yield this.#items.slice(start, start + RUN)
  }

  async close(): Promise<void> {
    if (this.#folder) await rm(this.#folder, { recursive: true, force: true })
  }
}
