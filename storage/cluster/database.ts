import pg from 'pg'
import { codeOf } from '../../platform/system-error.js'
import { unavailable } from '../../protocol/problems.js'
import { OverdueQueries } from './overdue-queries.js'

/** With the bus's and the one that looks after overdue queries, a node has 11. */
const CONNECTIONS = 9
const QUERY_TIMEOUT = 10_000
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
    query_timeout: QUERY_TIMEOUT,
    keepAlive: true,
    types,
  }
}

/** A small pool of connections to PostgreSQL. While that is away, every call throws a 503 problem. */
export class Database {
  readonly #pool: pg.Pool
  readonly #overdue: OverdueQueries
  readonly #backends = new WeakMap<pg.ClientBase, number>()

  constructor(url: string) {
    const onConnect = async (client: pg.ClientBase): Promise<void> => {
      // A broken connection also fails its query, which is where that is handled.
      client.on('error', () => {})
      const setUp = {
        text: `SELECT pg_backend_pid() AS pid; ${SESSION_SETTINGS}`,
        query_timeout: QUERY_TIMEOUT,
      }
      const [first] = (await client.query(setUp)) as unknown as pg.QueryResult[]
      this.#backends.set(client, first?.rows[0].pid)
    }
    const config = { ...connectionTo(url), query_timeout: undefined, max: CONNECTIONS, onConnect }
    this.#pool = new pg.Pool(config).on('error', () => {})
    this.#overdue = new OverdueQueries(connectionTo(url))
  }

  readonly query: Query = (text, values) => this.#session((query) => query(text, values))

  transaction<T>(work: (query: Query) => Promise<T>): Promise<T> {
    return this.#session(async (query) => {
      await query('BEGIN')
      const result = await work(query)
      await query('COMMIT')
      return result
    })
  }

  async close(): Promise<void> {
    await Promise.all([this.#overdue.close(), this.#pool.end()])
  }

  async #session<T>(work: (query: Query) => Promise<T>): Promise<T> {
    const client = await this.#pool.connect().catch(explain)
    let unanswered: Promise<unknown> | undefined
    const query: Query = (text, values) =>
      new Promise<pg.QueryResult>((resolve, reject) => {
        const answer = client.query(text, values)
        const timer = setTimeout(() => {
          unanswered = answer
          reject(new Error('The query timed out.'))
        }, QUERY_TIMEOUT)
        answer.then(resolve, reject).finally(() => clearTimeout(timer))
      }).then(({ rows }) => rows, explain)
    try {
      const result = await work(query)
      client.release()
      return result
    } catch (error) {
      // Closing the connection rolls back, even where it no longer answers.
      const ended = unanswered && this.#overdue.outlast(unanswered, this.#backends.get(client) as number)
      void Promise.resolve(ended).then(() => client.release(true))
      throw error
    }
  }
}

/** Waits for a lock that lasts until the transaction ends. */
export async function lockFor(query: Query, purpose: 'migrations' | `quota ${string}`): Promise<void> {
  await query('SELECT pg_advisory_xact_lock(hashtext($1))', [`longhaul ${purpose}`])
}

function explain(error: unknown): never {
  if (error instanceof pg.DatabaseError && OWN_FAULT.test(codeOf(error) ?? '')) throw error
  throw unavailable('The database is not answering. Progress is kept; try again shortly.', error)
}
