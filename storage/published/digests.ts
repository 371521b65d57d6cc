/** The checksums of published files, in the data directory. They are a cache: what cannot be read or written is made again. */

import { createHash } from 'node:crypto'
import { appendFile, readFile } from 'node:fs/promises'
import { join } from 'node:path'
import { boundedMap } from '../../platform/bounded-map.js'
import { makeDirectory, readFully, replaceFile, withFile } from '../../platform/durable.js'
import { packSums } from '../../protocol/sums.js'
import { SUM_SIZE } from '../../protocol/wire.js'
import type { Digest, PublishedFile } from './file.js'

const FORMAT = 1
const KEPT_FOLDERS = 64

type Line = [format: number, name: string, version: string, sha256: string, tailSum: number]

/** One log for each folder, so that listing it reads one file. */
export class Digests {
  readonly #logs = boundedMap<Promise<Map<string, Line>>>(KEPT_FOLDERS)

  private constructor(private readonly directory: string) {}

  static async open(directory: string): Promise<Digests> {
    await makeDirectory(directory, 0o700)
    return new Digests(directory)
  }

  async find({ name, version }: PublishedFile): Promise<Digest | undefined> {
    const line = (await this.#logOf(name)).get(name)
    return line?.[2] === version ? { sha256: line[3], tailSum: line[4] } : undefined
  }

  /** `sums` are those of its whole blocks. */
  async keep(
    { name, version }: PublishedFile,
    { sha256, tailSum }: Digest,
    sums: number[] = [],
  ): Promise<void> {
    if (sums.length > 0)
      await replaceFile(
        this.#path(name, 'sums'),
        Buffer.concat([Buffer.from(`${FORMAT} ${version}`), packSums(sums)]),
      ).catch(() => {})
    const line: Line = [FORMAT, name, version, sha256, tailSum]
    ;(await this.#logOf(name)).set(name, line)
    // The break comes first, so that a line torn by a crash spoils no other.
    await appendFile(this.#path(folderOf(name), 'log'), `\n${JSON.stringify(line)}`).catch(() => {})
  }

  async readSums({ name, version }: PublishedFile, first: number, end: number): Promise<Buffer | undefined> {
    const expected = Buffer.from(`${FORMAT} ${version}`)
    const header = Buffer.alloc(expected.length)
    const sums = Buffer.alloc((end - first) * SUM_SIZE)
    const length = await withFile(this.#path(name, 'sums'), 'r', async (file) => {
      await readFully(file, header, 0)
      return readFully(file, sums, header.length + first * SUM_SIZE)
    }).catch(() => undefined)
    return length === sums.length && header.equals(expected) ? sums : undefined
  }

  #logOf(name: string): Promise<Map<string, Line>> {
    const folder = folderOf(name)
    const log = this.#logs.get(folder) ?? load(this.#path(folder, 'log'))
    this.#logs.set(folder, log)
    return log
  }

  #path(name: string, extension: string): string {
    return join(
      this.directory,
      `${createHash('sha256').update(name).digest('hex').slice(0, 32)}.${extension}`,
    )
  }
}

function folderOf(name: string): string {
  return name.slice(0, name.lastIndexOf('/') + 1)
}

async function load(path: string): Promise<Map<string, Line>> {
  const texts = (await readFile(path, 'utf8').catch(() => '')).split('\n').slice(1)
  const lines = new Map<string, Line>()
  for (const text of texts) {
    try {
      const line: Line = JSON.parse(text)
      if (line[0] === FORMAT) lines.set(line[1], line)
    } catch {
      // That file is hashed again.
    }
  }
  if (texts.length > 2 * lines.size)
    await replaceFile(path, [...lines.values()].map((line) => `\n${JSON.stringify(line)}`).join('')).catch(
      () => {},
    )
  return lines
}
