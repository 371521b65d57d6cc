import pg from 'pg'
import { codeOf } from '../../platform/system-error.js'
import { unavailable } from '../../protocol/problems.js'

const CONNECTIONS = 10
/** A node that freezes inside a transaction holds its locks no longer than this. */
const SESSION_SETTINGS = `
  SET idle_in_transaction_session_timeout = '3s';
  SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off'`
/** SQLSTATE classes that mean a fault of ours, which waiting would not mend. */
const OWN_FAULT = /^(22|23|42)/

export type Query = <Row extends pg.QueryResultRow>(text: string, values?: unknown[]) => Promise<Row[]>

export function connectionTo(url: string): pg.ClientConfig {
  const types = new pg.TypeOverrides()
  // Sizes and times all fit a double.
  for (const type of [pg.types.builtins.INT8, pg.types.builtins.NUMERIC]) types.setTypeParser(type, Number)
  return {
    connectionString: url,
    application_name: 'longhaul',
    connectionTimeoutMillis: 5000,
    query_timeout: 10_000,
    keepAlive: true,
    types,
  }
}

/** A small pool of connections to PostgreSQL. While that is away, every call throws a 503 problem. */
export class Database {
  readonly #pool: pg.Pool

  constructor(url: string) {
    const onConnect = (client: pg.ClientBase): Promise<unknown> =>
      // A broken connection also fails its query, which is where that is handled.
      client.on('error', () => {}).query(SESSION_SETTINGS)
    this.#pool = new pg.Pool({ ...connectionTo(url), max: CONNECTIONS, onConnect }).on('error', () => {})
  }

  readonly query: Query = (text, values) => this.#pool.query(text, values).then(({ rows }) => rows, explain)

  async transaction<T>(work: (query: Query) => Promise<T>): Promise<T> {
    const client = await this.#pool.connect().catch(explain)
    const query: Query = (text, values) => client.query(text, values).then(({ rows }) => rows, explain)
    try {
      await query('BEGIN')
      const result = await work(query)
      await query('COMMIT')
      client.release()
      return result
    } catch (error) {
      // Closing the connection rolls back, even where it no longer answers.
      client.release(true)
      throw error
    }
  }

  close(): Promise<void> {
    return this.#pool.end()
  }
}

/** Waits for a lock that lasts until the transaction ends. */
export async function lockFor(query: Query, purpose: 'migrations' | 'quotas'): Promise<void> {
  await query('SELECT pg_advisory_xact_lock(hashtext($1))', [`longhaul ${purpose}`])
}

function explain(error: unknown): never {
  if (error instanceof pg.DatabaseError && OWN_FAULT.test(codeOf(error) ?? '')) throw error
  throw unavailable('The database is not answering. Progress is kept; try again shortly.', error)
}
