import fs from 'node:fs'
import { access, readdir, rm } from 'node:fs/promises'
import { dirname, join } from 'node:path'
import { promisify } from 'node:util'
import { Semaphore } from '../../platform/concurrency.js'
import { replaceFile, syncDirectory } from '../../platform/durable.js'
import { unlessMissing } from '../../platform/system-error.js'
import { Thread } from '../../platform/thread.js'
import { readNote } from '../notes.js'
import type { Registry } from '../store.js'
import type { jobs } from './batch-worker.js'
import { FORMAT_VERSION, type Layout } from './layout.js'

/** More documents than this are read in a thread, this many at a time. */
const MANY = 200
/** For a small file it takes half the time of the one in `fs/promises`, and every request reads some. */
const readFile = promisify(fs.readFile)

/** One file for each document, so the command line can change them beside a running server. */
export class DiskRegistry implements Registry {
  /** For changes that depend on what is there. */
  readonly #oneAtATime = new Semaphore(1)
  readonly #thread = new Thread<typeof jobs>(new URL('./batch-worker.js', import.meta.url))

  constructor(private readonly layout: Layout) {}

  async get<T>(collection: string, key: string): Promise<T | undefined> {
    const text = await unlessMissing(readFile(this.#path(collection, key), 'utf8'))
    return text === undefined ? undefined : JSON.parse(text).value
  }

  async keys(collection: string, prefix = ''): Promise<string[]> {
    const names = (await unlessMissing(readdir(join(this.layout.own, collection)))) ?? []
    return names
      .filter((name) => name.endsWith('.json') && name.startsWith(encodeURIComponent(prefix)))
      .map((name) => decodeURIComponent(name.slice(0, -5)))
  }

  async getMany<T>(collection: string, keys?: string[]): Promise<Map<string, T>> {
    const found = new Map<string, T>()
    const reads = new Semaphore(16)
    const wanted = keys ?? (await this.keys(collection))
    for (let first = 0; first < wanted.length; first += MANY) {
      const some = wanted.slice(first, first + MANY)
      const paths = some.map((key) => this.#path(collection, key))
      const texts = await (wanted.length > MANY
        ? this.#thread.call('readTexts', { paths })
        : Promise.all(paths.map((path) => reads.run(() => unlessMissing(readFile(path, 'utf8'))))))
      for (const [index, key] of some.entries()) {
        const value = valueIn<T>(texts[index])
        if (value !== undefined) found.set(key, value)
      }
    }
    return found
  }

  put(collection: string, key: string, value: unknown): Promise<void> {
    return this.#write(this.#path(collection, key), value, this.layout.confirm)
  }

  putIfAbsent<T>(collection: string, key: string, value: T): Promise<T> {
    return this.#oneAtATime.run(async () => {
      const existing = await this.get<T>(collection, key)
      if (existing === undefined) await this.put(collection, key, value)
      return existing ?? value
    })
  }

  replace(collection: string, key: string, value: unknown): Promise<boolean> {
    const path = this.#path(collection, key)
    // At the last moment, because a command may be deleting it from another process.
    const confirm = (): Promise<void> => this.layout.confirm().then(() => access(path))
    return this.#oneAtATime.run(
      async () => (await unlessMissing(this.#write(path, value, confirm).then(() => true))) ?? false,
    )
  }

  update<T>(
    collection: string,
    key: string,
    change: (value: T | undefined) => T | undefined,
  ): Promise<T | undefined> {
    return this.#oneAtATime.run(async () => {
      const before = await readNote<T>(this, collection, key)
      const after = change(structuredClone(before))
      if (after !== undefined) await this.put(collection, key, after)
      return after ?? before
    })
  }

  async delete(collection: string, key: string): Promise<void> {
    const path = this.#path(collection, key)
    await this.layout.confirm()
    await this.#oneAtATime.run(() => rm(path, { force: true }))
    await unlessMissing(syncDirectory(dirname(path)))
  }

  close(): Promise<void> {
    return this.#oneAtATime.run(async () => {})
  }

  async #write(path: string, value: unknown, confirm: () => Promise<void>): Promise<void> {
    const { owner } = this.layout
    await this.layout.makePrivateDirectory(dirname(path))
    await replaceFile(path, JSON.stringify({ version: FORMAT_VERSION, value }), {
      mode: 0o600,
      owner,
      confirm,
    })
  }

  #path(collection: string, key: string): string {
    return join(this.layout.own, collection, `${encodeURIComponent(key)}.json`)
  }
}

/** Undefined for a document that is missing or torn. */
function valueIn<T>(text: string | null | undefined): T | undefined {
  try {
    return JSON.parse(text ?? '').value
  } catch {
    return undefined
  }
}
