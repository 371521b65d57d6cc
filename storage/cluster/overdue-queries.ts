import pg from 'pg'
import { Wakeup } from '../../platform/concurrency.js'

const INTERVAL = 1000

/**
 * A commit that waits for an absent standby goes on waiting after its client has left, and so would every
 * connection opened in its place. So a query that timed out keeps its place in the pool while PostgreSQL is
 * still at it. One more connection asks about that, since the query's own may just have gone silent.
 */
export class OverdueQueries {
  readonly #pool: pg.Pool
  readonly #closing = new AbortController()

  constructor(config: pg.ClientConfig) {
    this.#pool = new pg.Pool({ ...config, max: 1 }).on('error', () => {})
  }

  /** Settles once `backend`, a process id, is no longer busy with the query. It never throws. */
  async outlast(answer: Promise<unknown>, backend: number): Promise<void> {
    const done = new AbortController()
    const stop = (): void => done.abort()
    const signal = AbortSignal.any([done.signal, this.#closing.signal])
    answer.then(stop, stop)
    const text = `SELECT 1 FROM pg_stat_activity WHERE pid = $1 AND state = 'active'`
    const look = async (): Promise<void> => {
      if ((await this.#pool.query(text, [backend])).rows.length === 0) stop()
    }
    while (!signal.aborted) {
      look().catch(() => {})
      await new Wakeup().wait(signal, INTERVAL)
    }
  }

  close(): Promise<void> {
    this.#closing.abort()
    return this.#pool.end()
  }
}
