import type { Registry } from '../store.js'
import type { Database } from './database.js'

const INSERT =
  'INSERT INTO longhaul_documents VALUES ($1, $2, $3) ON CONFLICT (collection, key) DO UPDATE SET value ='

export class DatabaseRegistry implements Registry {
  constructor(private readonly database: Database) {}

  async get<T>(collection: string, key: string): Promise<T | undefined> {
    const text = 'SELECT value FROM longhaul_documents WHERE collection = $1 AND key = $2'
    return (await this.database.query<{ value: T }>(text, [collection, encodeURIComponent(key)]))[0]?.value
  }

  async keys(collection: string, prefix = ''): Promise<string[]> {
    const text = 'SELECT key FROM longhaul_documents WHERE collection = $1 AND starts_with(key, $2)'
    const rows = await this.database.query<{ key: string }>(text, [collection, encodeURIComponent(prefix)])
    return rows.map(({ key }) => decodeURIComponent(key))
  }

  async getMany<T>(collection: string, keys?: string[]): Promise<Map<string, T>> {
    const text = `SELECT key, value FROM longhaul_documents WHERE collection = $1 ${keys ? 'AND key = ANY($2)' : ''}`
    const values = keys ? [collection, keys.map(encodeURIComponent)] : [collection]
    const rows = await this.database.query<{ key: string; value: T }>(text, values)
    return new Map(rows.map(({ key, value }) => [decodeURIComponent(key), value]))
  }

  async put(collection: string, key: string, value: unknown): Promise<void> {
    await this.database.query(`${INSERT} excluded.value`, [
      collection,
      encodeURIComponent(key),
      JSON.stringify(value),
    ])
  }

  async putIfAbsent<T>(collection: string, key: string, value: T): Promise<T> {
    const values = [collection, encodeURIComponent(key), JSON.stringify(value)]
    const [existing] = await this.database.query<{ value: T }>(
      `${INSERT} longhaul_documents.value RETURNING value`,
      values,
    )
    return existing?.value ?? value
  }

  async replace(collection: string, key: string, value: unknown): Promise<boolean> {
    const text = 'UPDATE longhaul_documents SET value = $3 WHERE collection = $1 AND key = $2 RETURNING key'
    return (
      (await this.database.query(text, [collection, encodeURIComponent(key), JSON.stringify(value)])).length >
      0
    )
  }

  /** It writes only if the text is still what it read, and otherwise starts over. */
  async update<T>(
    collection: string,
    key: string,
    change: (value: T | undefined) => T | undefined,
  ): Promise<T | undefined> {
    const { query } = this.database
    const address = [collection, encodeURIComponent(key)]
    for (;;) {
      const read = 'SELECT value::text AS text FROM longhaul_documents WHERE collection = $1 AND key = $2'
      const before = (await query<{ text: string }>(read, address))[0]?.text
      const parsed = (): T | undefined => (before === undefined ? undefined : JSON.parse(before))
      const after = change(parsed())
      if (after === undefined) return parsed()
      const write =
        before === undefined
          ? 'INSERT INTO longhaul_documents VALUES ($1, $2, $3) ON CONFLICT DO NOTHING RETURNING key'
          : 'UPDATE longhaul_documents SET value = $3 WHERE collection = $1 AND key = $2 AND value::text = $4 RETURNING key'
      const values = [...address, JSON.stringify(after), ...(before === undefined ? [] : [before])]
      if ((await query(write, values)).length > 0) return after
    }
  }

  async delete(collection: string, key: string): Promise<void> {
    const text = 'DELETE FROM longhaul_documents WHERE collection = $1 AND key = $2'
    await this.database.query(text, [collection, encodeURIComponent(key)])
  }

  close(): Promise<void> {
    return this.database.close()
  }
}
