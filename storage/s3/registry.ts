import type { Registry } from '../store.js'
import type { Database } from './database.js'

const INSERT =
  'INSERT INTO longhaul_documents VALUES ($1, $2, $3) ON CONFLICT (collection, key) DO UPDATE SET value ='

export class DatabaseRegistry implements Registry {
  readonly #database: Database

  constructor(database: Database) {
    this.#database = database
  }

  async get<T>(collection: string, key: string): Promise<T | undefined> {
    const text = 'SELECT value FROM longhaul_documents WHERE collection = $1 AND key = $2'
    return (await this.#database.query<{ value: T }>(text, [collection, encodeURIComponent(key)]))[0]?.value
  }

  async keys(collection: string): Promise<string[]> {
    const text = 'SELECT key FROM longhaul_documents WHERE collection = $1'
    return (await this.#database.query<{ key: string }>(text, [collection])).map(({ key }) =>
      decodeURIComponent(key),
    )
  }

  async put(collection: string, key: string, value: unknown): Promise<void> {
    await this.#database.query(`${INSERT} excluded.value`, [
      collection,
      encodeURIComponent(key),
      JSON.stringify(value),
    ])
  }

  async putIfAbsent<T>(collection: string, key: string, value: T): Promise<T> {
    const values = [collection, encodeURIComponent(key), JSON.stringify(value)]
    const [standing] = await this.#database.query<{ value: T }>(
      `${INSERT} longhaul_documents.value RETURNING value`,
      values,
    )
    return standing?.value ?? value
  }

  async replace(collection: string, key: string, value: unknown): Promise<boolean> {
    const text = 'UPDATE longhaul_documents SET value = $3 WHERE collection = $1 AND key = $2 RETURNING key'
    return (
      (await this.#database.query(text, [collection, encodeURIComponent(key), JSON.stringify(value)]))
        .length > 0
    )
  }

  async delete(collection: string, key: string): Promise<void> {
    const text = 'DELETE FROM longhaul_documents WHERE collection = $1 AND key = $2'
    await this.#database.query(text, [collection, encodeURIComponent(key)])
  }

  close(): Promise<void> {
    return this.#database.close()
  }
}
