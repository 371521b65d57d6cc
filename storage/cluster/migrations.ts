/**
 * Brings the database's schema up to date. The work is cut into pieces, each a transaction that also notes how far the
 * upgrade has come. So it may take as long as it needs, any node can do the next piece, and a kill costs one piece.
 */

import pg from 'pg'
import { OptionError } from '../../protocol/option-error.js'
import { formatDuration, messageOf } from '../../protocol/text.js'
import { connectionTo, Database, lockFor, type Query } from './database.js'
import { type Piece, STEPS } from './schema.js'

const ROWS_AT_ONCE = 10_000
const REPORT_EVERY = 2000

/** Where an unfinished step stands: at which piece, and within that after which id and how many rows. */
interface MigrationState {
  piece: number
  after: string
  rows: number
}

const UNTRUSTED =
  "Unlike psql, Longhaul checks the server's certificate under every sslmode. Add sslrootcert=FILE to the database's URL " +
  'to trust a private one, or use sslmode=no-verify to encrypt without checking.'

/** Connects, and brings the schema up to date. Its errors are for the operator. */
export async function openDatabase(url: string, onMigrating?: (message: string) => void): Promise<Database> {
  const client = new pg.Client({ ...connectionTo(url), query_timeout: undefined }).on('error', () => {})
  try {
    await client.connect()
    await migrate(async (text, values) => (await client.query(text, values)).rows, onMigrating)
    return new Database(url)
  } catch (error) {
    const { host, pathname } = new URL(url)
    const reason = messageOf((error as Error).cause ?? error)
    const way = /certificate/i.test(reason) ? UNTRUSTED : 'Check its URL.'
    throw new OptionError(
      `Cannot use the database ${host}${pathname}: ${reason}. ${way}`,
      'databaseUrl',
      error,
    )
  } finally {
    await client.end()
  }
}

async function migrate(query: Query, onMigrating: (message: string) => void = () => {}): Promise<void> {
  const [setting] = await query<{ server_encoding: string }>('SHOW server_encoding')
  if (!['UTF8', 'SQL_ASCII'].includes(setting?.server_encoding ?? '')) {
    throw new Error(`its encoding is ${setting?.server_encoding}, and names need UTF8`)
  }
  // A node that freezes between two statements must not hold up the others.
  await query(
    `SET statement_timeout = 0; SET lock_timeout = 0; SET idle_in_transaction_session_timeout = '3s'`,
  )
  const startedAt = performance.now()
  let status = 'waiting for its turn'
  const report = (): void =>
    onMigrating(`upgrading the database: ${status}, after ${formatDuration(performance.now() - startedAt)}`)
  const timer = setInterval(report, REPORT_EVERY)
  const onStatus = (text: string): void => {
    status = text
  }
  try {
    for (let isDone = false; !isDone; ) {
      await query('BEGIN')
      await lockFor(query, 'migrations')
      isDone = await advance(query, onStatus)
      await query('COMMIT')
    }
  } finally {
    clearInterval(timer)
  }
}

/** Does the next piece of work. Returns true if there is none. */
async function advance(query: Query, onStatus: (status: string) => void): Promise<boolean> {
  await query(`CREATE TABLE IF NOT EXISTS longhaul_migrations
      (version integer PRIMARY KEY, applied_at timestamptz NOT NULL DEFAULT now());
    CREATE TABLE IF NOT EXISTS longhaul_migration_progress
      (version integer PRIMARY KEY, piece integer NOT NULL, after text NOT NULL, rows bigint NOT NULL)`)
  const [applied] = await query<{ version: number | null }>(
    'SELECT max(version) AS version FROM longhaul_migrations',
  )
  const version = applied?.version ?? 0
  if (version > STEPS.length)
    throw new Error(`it was written by a newer Longhaul (format ${version}); upgrade to open it`)
  const pieces = STEPS[version]
  if (!pieces) return true

  const [progress = { piece: 0, after: '', rows: 0 }] = await query<MigrationState>(
    'DELETE FROM longhaul_migration_progress WHERE version = $1 RETURNING piece, after, rows',
    [version + 1],
  )
  const rows = progress.rows > 0 ? `, ${progress.rows} rows done` : ''
  onStatus(`format ${version + 1} of ${STEPS.length}, part ${progress.piece + 1} of ${pieces.length}${rows}`)
  const next = await doPiece(query, pieces[progress.piece] as Piece, progress)
  if (next.piece === pieces.length) await query('INSERT INTO longhaul_migrations VALUES ($1)', [version + 1])
  else {
    const values = [version + 1, next.piece, next.after, next.rows]
    await query('INSERT INTO longhaul_migration_progress VALUES ($1, $2, $3, $4)', values)
  }
  return false
}

async function doPiece(query: Query, piece: Piece, progress: MigrationState): Promise<MigrationState> {
  const finished = { piece: progress.piece + 1, after: '', rows: 0 }
  if (typeof piece === 'string') return query(piece).then(() => finished)
  const [slice] = await query<{ last: string | null; rows: number }>(
    `SELECT max(id) AS last, count(*) AS rows
      FROM (SELECT id FROM longhaul_uploads WHERE id > $1 ORDER BY id LIMIT ${ROWS_AT_ONCE}) AS slice`,
    [progress.after],
  )
  if (!slice?.last) return finished
  await query(`UPDATE longhaul_uploads SET ${piece.eachRow} WHERE id > $1 AND id <= $2 AND ${piece.where}`, [
    progress.after,
    slice.last,
  ])
  return { piece: progress.piece, after: slice.last, rows: progress.rows + slice.rows }
}
