// Receives the post-finish hook, and streams each uploaded CSV into PostgreSQL, once.
// The download runs only as fast as the database takes the rows, so memory stays flat.
//
//   longhaul serve --hooks-http http://127.0.0.1:8081 --hooks-secret SECRET
//   DATABASE_URL=postgres://… LONGHAUL_HOOKS_SECRET=SECRET node dist/examples/import-csv-on-finish.js [port]
//
// With tokens on, set LONGHAUL_TOKEN to an admin's. To try a refused file again, set its outcome to NULL.
import { createHmac, timingSafeEqual } from 'node:crypto'
import { createServer, type IncomingMessage } from 'node:http'
import { text } from 'node:stream/consumers'
import { pipeline } from 'node:stream/promises'
import { setTimeout as sleep } from 'node:timers/promises'
import { CsvError, parse } from 'csv-parse'
import { Client, IntegrityError, ServerError } from 'longhaul/client'
import pg from 'pg'

const BATCH_SIZE = 1000
const {
  LONGHAUL_SERVER: server,
  LONGHAUL_TOKEN: token,
  LONGHAUL_HOOKS_SECRET: secret,
  DATABASE_URL: connectionString,
} = process.env
if (!secret) throw new Error('Set LONGHAUL_HOOKS_SECRET to the secret that the server signs hooks with.')
if (!connectionString) throw new Error('Set DATABASE_URL to the database that is to take the rows.')
const key = secret.startsWith('whsec_') ? Buffer.from(secret.slice(6), 'base64') : secret
const client = new Client({ server, token })
// A lost connection also fails its query, which is where it is dealt with.
const database = new pg.Pool({ connectionString })
  .on('error', () => {})
  .on('connect', (connection) => connection.on('error', () => {}))

await database.query(`
  CREATE TABLE IF NOT EXISTS csv_files (hook text PRIMARY KEY, file text NOT NULL, outcome text);
  CREATE TABLE IF NOT EXISTS csv_rows (file text NOT NULL, number bigint NOT NULL, fields jsonb NOT NULL)`)

async function copyRows(connection: pg.PoolClient, file: string): Promise<string> {
  let count = 0
  const insert = async (batch: object[]): Promise<void> => {
    const sql =
      'INSERT INTO csv_rows SELECT $1, $2 + ordinality, value FROM jsonb_array_elements($3) WITH ORDINALITY'
    await connection.query(sql, [file, count, JSON.stringify(batch)])
    count += batch.length
  }
  // The parser is given bytes, so a character that is split between two chunks comes out whole.
  await pipeline(
    client.createReadStream(file),
    parse({ columns: true, bom: true, group_columns_by_name: true }),
    async (rows: AsyncIterable<object>) => {
      const batch: object[] = []
      for await (const row of rows) if (batch.push(row) === BATCH_SIZE) await insert(batch.splice(0))
      await insert(batch)
    },
  )
  return `imported ${count} rows`
}

/** The rows and the mark that says "done" are one transaction, so a crash leaves both or neither. */
async function importNext(connection: pg.PoolClient): Promise<boolean> {
  await connection.query('BEGIN')
  const [next] = (
    await connection.query(
      'SELECT hook, file FROM csv_files WHERE outcome IS NULL LIMIT 1 FOR UPDATE SKIP LOCKED',
    )
  ).rows
  if (!next) return connection.query('COMMIT').then(() => false)
  await connection.query('SAVEPOINT rows')
  const outcome = await copyRows(connection, next.file).catch(async (error: Error) => {
    if (!isFaultOfFile(error)) throw error
    await connection.query('ROLLBACK TO rows')
    return `refused: ${error.message.replaceAll('\0', '')}`
  })
  await connection.query('UPDATE csv_files SET outcome = $2 WHERE hook = $1', [next.hook, outcome])
  await connection.query('COMMIT')
  console.log(JSON.stringify({ file: next.file, outcome }))
  return true
}

/** Anything else may pass, and is tried again. PostgreSQL's classes 22 and 54 are bad and oversized data. */
function isFaultOfFile(error: Error): boolean {
  if (error instanceof pg.DatabaseError) return /^(22|54)/.test(error.code ?? '')
  return (
    error instanceof CsvError ||
    error instanceof IntegrityError ||
    (error instanceof ServerError && error.code === 'not_found')
  )
}

function isSigned({ headers }: IncomingMessage, body: string): boolean {
  const signed = `${headers['webhook-id']}.${headers['webhook-timestamp']}.${body}`
  const expected = Buffer.from(`v1,${createHmac('sha256', key).update(signed).digest('base64')}`)
  const given = Buffer.from(String(headers['webhook-signature']))
  return given.length === expected.length && timingSafeEqual(given, expected)
}

/** An import takes longer than the server waits, so the hook is only noted. A repeat has the same id. */
async function receive(request: IncomingMessage): Promise<number> {
  const body = await text(request)
  if (!isSigned(request, body)) return 401
  const { Type, Event } = JSON.parse(body)
  if (Type === 'post-finish' && Event.Upload.MetaData.filename?.endsWith('.csv'))
    await database.query('INSERT INTO csv_files VALUES ($1, $2) ON CONFLICT DO NOTHING', [
      request.headers['webhook-id'],
      Event.Upload.ID,
    ])
  return 200
}

createServer(async (request, response) =>
  response.writeHead(await receive(request).catch(() => 503)).end(),
).listen(Number(process.argv[2] ?? 8081), '127.0.0.1', () => console.error('Waiting for hooks.'))

for (;;) {
  let connection: pg.PoolClient | undefined
  try {
    connection = await database.connect()
    while (await importNext(connection));
    connection.release()
  } catch (error) {
    connection?.release(true)
    console.error(`Will try again: ${(error as Error).message}`)
  }
  await sleep(1000)
}
