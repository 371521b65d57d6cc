/** Upgrading a large database. MIGRATION_ROWS says how many files it has. */

import pg from 'pg'
import { expect, onTestFinished, test } from 'vitest'
import { noise, sha256 } from '../../support/files'
import { store } from '../../support/http'
import { freePort, startCli, until } from '../../support/processes'
import { TODAY, useRelease } from '../../support/release'
import { startServer } from '../../support/server'

const ROWS = Number(process.env.MIGRATION_ROWS ?? 45_000)
const release = useRelease('bb792f4')

test('it shows progress, outlasts the limit on queries, and goes on after a kill', {
  timeout: 900_000,
}, async () => {
  const server = await startServer([], { bin: release.bin })
  const content = noise(1000)
  const { id } = await server.ready(await store(server, content, { filename: 'real' }))
  await until(
    async () => (await server.shared.sql('SELECT 1 FROM longhaul_uploads WHERE chore IS NULL')).length === 1,
  )
  await server.kill()
  const database = new pg.Client(server.shared.databaseUrl)
  await database.connect()
  onTestFinished(() => database.end())
  const rowOf = async (text) => (await database.query(text)).rows[0]
  await database.query(`INSERT INTO longhaul_uploads
      (id, stem, record, name, folded_name, room, created_at, active_at, expiry, needed_stems)
    SELECT md5(n::text), stem, replace(record::text, id, md5(n::text))::json, ('f' || n)::bytea, ('f' || n)::bytea,
      room, created_at, active_at, expiry, needed_stems
    FROM longhaul_uploads, generate_series(2, ${ROWS}) AS n`)

  // A row near the end is held, so the upgrade is caught half way however fast the machine is.
  const holder = new pg.Client(server.shared.databaseUrl)
  await holder.connect()
  onTestFinished(() => holder.end())
  await database.query(`CREATE FUNCTION wait() RETURNS trigger LANGUAGE plpgsql AS
      'BEGIN PERFORM pg_advisory_xact_lock_shared(1); RETURN NEW; END';
    CREATE TRIGGER wait BEFORE UPDATE ON longhaul_uploads FOR EACH ROW WHEN (OLD.id LIKE 'ff%') EXECUTE FUNCTION wait()`)
  await holder.query('SELECT pg_advisory_lock(1)')
  const first = startCli(['serve', '--port', await freePort(), ...server.shared.args()], {
    env: server.shared.env,
  })
  await until(() => /format 3 of 5, part 2 of 4, \d+ rows done/.test(first.stdout), 600_000)
  // The view also has the locks of other tests' databases.
  const isHeldUp = `SELECT count(*) > 0 AS is FROM pg_locks JOIN pg_database ON database = pg_database.oid
    WHERE NOT granted AND locktype = 'advisory' AND datname = current_database()`
  await until(async () => (await rowOf(isHeldUp)).is, 600_000)
  const reports = first.stdout.split('\n').length
  await until(() => first.stdout.split('\n').length >= reports + 6)
  expect(first.code, first.stderr).toBeUndefined()
  await first.kill()
  const done = await rowOf(
    'SELECT count(sha256)::integer AS rows, min(xmin::text::bigint) AS first FROM longhaul_uploads WHERE sha256 IS NOT NULL',
  )
  expect(done.rows).toBeGreaterThan(0.8 * ROWS)
  await holder.query('SELECT pg_advisory_unlock(1)')

  // Two nodes share what is left.
  server.bin = TODAY.bin
  const second = startCli(['serve', '--port', await freePort(), ...server.shared.args()], {
    env: server.shared.env,
  })
  await server.start()
  await until(() => second.stderr.includes('Longhaul is at'))
  expect(
    await rowOf(
      `SELECT count(*)::integer AS rows, min(xmin::text::bigint) AS first FROM longhaul_uploads WHERE sha256 = '${sha256(content)}'`,
    ),
  ).toEqual({
    rows: ROWS,
    first: done.first,
  })
  await server.client().verify(id)
})
