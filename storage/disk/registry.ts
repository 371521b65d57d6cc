import { readdir, readFile, rm } from 'node:fs/promises'
import { dirname, join } from 'node:path'
import { makeDirectory, replaceFile, syncDirectory } from '../../platform/durable.js'
import { unlessMissing } from '../../platform/system-error.js'
import type { Registry } from '../store.js'
import { FORMAT_VERSION, type Layout } from './layout.js'

/** One file for each document, so the command line can change them beside a running server. */
export class DiskRegistry implements Registry {
  readonly #layout: Layout
  #adding: Promise<unknown> = Promise.resolve()

  constructor(layout: Layout) {
    this.#layout = layout
  }

  async get<T>(collection: string, key: string): Promise<T | undefined> {
    const text = await unlessMissing(readFile(this.#path(collection, key), 'utf8'))
    return text === undefined ? undefined : JSON.parse(text).value
  }

  async keys(collection: string): Promise<string[]> {
    const names = (await unlessMissing(readdir(join(this.#layout.own, collection)))) ?? []
    return names.filter((name) => name.endsWith('.json')).map((name) => decodeURIComponent(name.slice(0, -5)))
  }

  async put(collection: string, key: string, value: unknown): Promise<void> {
    const path = this.#path(collection, key)
    await makeDirectory(dirname(path), 0o700)
    await replaceFile(path, JSON.stringify({ version: FORMAT_VERSION, value }), {
      mode: 0o600,
      confirm: this.#layout.confirm,
    })
  }

  putIfAbsent<T>(collection: string, key: string, value: T): Promise<T> {
    const add = async (): Promise<T> => {
      const standing = await this.get<T>(collection, key)
      if (standing === undefined) await this.put(collection, key, value)
      return standing ?? value
    }
    const adding = this.#adding.then(add, add)
    this.#adding = adding
    return adding
  }

  async delete(collection: string, key: string): Promise<void> {
    const path = this.#path(collection, key)
    await this.#layout.confirm()
    await rm(path, { force: true })
    await unlessMissing(syncDirectory(dirname(path)))
  }

  async close(): Promise<void> {
    await this.#adding.catch(() => {})
  }

  #path(collection: string, key: string): string {
    return join(this.#layout.own, collection, `${encodeURIComponent(key)}.json`)
  }
}
