import { expect, onTestFinished, test } from 'vitest'
import { missingForPostgres, query, startPostgres } from '../../dist/devtools/postgres.js'
import { Sandbox } from '../../dist/devtools/sandbox.js'
import { store } from '../support/http'
import { first, httpProxy } from '../support/http-proxy'
import { freePort, needs, ROOT, run, start, until } from '../support/processes'
import { ok, startServer } from '../support/server'
import { tcpProxy } from '../support/tcp-proxy'

test('generated records go up as a stream, and into PostgreSQL once, through a repeated hook and a kill', async (context) => {
  needs(context, 'postgresql', (await missingForPostgres()).length === 0)
  const sandbox = new Sandbox()
  onTestFinished(() => sandbox.close())
  const { url: DATABASE_URL } = await startPostgres(sandbox)
  const port = await freePort()
  const hooks = await httpProxy(port)
  const server = await startServer(['--hooks-http', hooks.url, '--hooks-secret', 'hush'])
  const slow = await tcpProxy(server.port, { down: { rate: 300_000 } })
  const env = { LONGHAUL_SERVER: server.url, LONGHAUL_HOOKS_SECRET: 'hush', DATABASE_URL }
  const startImporter = async (LONGHAUL_SERVER) => {
    const running = start(process.execPath, [`${ROOT}dist/examples/import-csv-on-finish.js`, port], {
      env: { ...env, LONGHAUL_SERVER },
    })
    await until(() => running.stderr.includes('Waiting'))
    return running
  }
  const doomed = await startImporter(slow.url)
  expect((await fetch(hooks.url, { method: 'POST', body: '{}' })).status).toBe(401)
  const isFinish = ({ headers }) => /^[0-9a-f]{32}$/.test(headers['webhook-id'])
  hooks.rules.dropReply = first(1, isFinish)

  const { stdout } = ok(
    await run(process.execPath, [`${ROOT}dist/examples/upload-generated-csv.js`, 240_600], { env }),
  )
  const [file] = await server.files()
  expect(stdout).toContain(`240600 records: ${file.size} bytes, SHA-256 ${file.sha256}`)
  await until(
    async () =>
      hooks.seen.filter(isFinish).length >= 2 &&
      (await query(DATABASE_URL, "SELECT pg_relation_size('csv_rows') > 0 AS grew"))[0].grew,
  )
  await doomed.kill()
  expect(doomed.stdout).toBe('')
  const importer = await startImporter(server.url)
  await store(server, Buffer.from('a,b\n1,2\n"open'), { filename: 'broken.csv' })
  await until(() => importer.stdout.includes('refused') && importer.stdout.includes('imported 240600 rows'))
  const cities = await query(
    DATABASE_URL,
    "SELECT fields->>'city' AS city, count(*)::int FROM csv_rows GROUP BY 1",
  )
  expect(Object.fromEntries(cities.map(({ city, count }) => [city, count]))).toEqual(
    Object.fromEntries(
      ['Zürich', '東京', 'São Paulo', 'Москва', 'Washington, D.C.', 'القاهرة'].map((city) => [city, 40_100]),
    ),
  )
  expect(await query(DATABASE_URL, 'SELECT FROM csv_files')).toHaveLength(2)
})
