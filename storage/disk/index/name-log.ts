import { appendFile, readFile } from 'node:fs/promises'
import { join } from 'node:path'
import { replaceFile } from '../../../platform/durable.js'
import type { Layout } from '../layout.js'
import { type Entry, entryIn, rowOf } from './entry.js'

const HEADING = JSON.stringify({ version: 1 })

/**
 * A second copy of each upload's name, so that one whose record is lost does not slip out of its folder. It has a line
 * for each change since the index's snapshot, which knows the rest. It is not flushed, and no failure of it stops a change.
 */
export class NameLog {
  /** It has lines that are out of date, or lacks some. */
  needsRewrite = true
  readonly #path: string
  #unwritten = ''
  #writing: Promise<void> = Promise.resolve()

  constructor(private readonly layout: Layout) {
    this.#path = join(layout.own, 'names')
  }

  /** The last line for each id. One that cannot be read is passed over. */
  async read(): Promise<Map<string, Entry>> {
    const entries = new Map<string, Entry>()
    const [heading, ...lines] = (await readFile(this.#path, 'utf8').catch(() => '')).split('\n')
    for (const line of heading === HEADING ? lines : []) {
      try {
        const entry = line ? entryIn(JSON.parse(line)) : undefined
        if (typeof entry?.name === 'string') entries.set(entry.id, entry)
      } catch {
        // A crash has torn it.
      }
    }
    return entries
  }

  add(entry: Entry): void {
    const isWriteQueued = this.#unwritten !== ''
    this.#unwritten += lineOf(entry)
    if (isWriteQueued) return
    this.#write(async () => {
      const lines = this.#unwritten
      this.#unwritten = ''
      await this.layout.confirm()
      await appendFile(this.#path, lines, { mode: 0o600 })
    })
  }

  /** `entries` is called when the write's turn has come, so that it misses no earlier line. */
  rewrite(entries: () => Iterable<Entry>): Promise<void> {
    this.needsRewrite = false
    return this.#write(async () => {
      const { confirm } = this.layout
      const scratch = await this.layout.scratchFile()
      const lines = [...entries()].filter((entry) => entry.isListed && !entry.isNameless).map(lineOf)
      await replaceFile(this.#path, HEADING + lines.join(''), { mode: 0o600, scratch, confirm })
    })
  }

  /** Gives a directory without a log one, before any line is added. */
  begin(): Promise<void> {
    return this.#write(() =>
      appendFile(this.#path, HEADING, { flag: 'ax', mode: 0o600 }).catch(() => undefined),
    )
  }

  /** Settles once every line so far has been handed to the system, or has failed. */
  written(): Promise<void> {
    return this.#writing
  }

  #write(work: () => Promise<void>): Promise<void> {
    this.#writing = this.#writing.then(work).catch(() => {
      this.needsRewrite = true
    })
    return this.#writing
  }
}

/** The line break comes first, so that a torn line does not spoil the next. */
function lineOf(entry: Entry): string {
  return `\n${JSON.stringify(rowOf(entry))}`
}
