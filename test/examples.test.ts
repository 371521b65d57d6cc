import { expect, test } from 'vitest'
import { freePort, ROOT, run, start, until } from './support/processes'
import { ok, startServer } from './support/server'

test('generated records go up as a stream, and come out of the hook in batches with their text intact', async () => {
  const port = await freePort()
  const server = await startServer(['--hooks-http', `127.0.0.1:${port}`, '--hooks-secret', 'hush'])
  const env = { LONGHAUL_SERVER: server.url, LONGHAUL_HOOKS_SECRET: 'hush' }
  const importer = start(process.execPath, [`${ROOT}dist/examples/import-csv-on-finish.js`, port], { env })
  await until(() => importer.stderr.includes('Waiting'))
  expect((await fetch(`http://127.0.0.1:${port}`, { method: 'POST', body: '{}' })).status).toBe(401)

  const { stdout } = ok(
    await run(process.execPath, [`${ROOT}dist/examples/upload-generated-csv.js`, 120_600], { env }),
  )
  const [file] = await server.files()
  expect(stdout).toContain(`120600 records: ${file.size} bytes, SHA-256 ${file.sha256}`)
  await until(() => importer.stdout.endsWith('\n'))
  const cities = ['Zürich', '東京', 'São Paulo', 'Москва', 'Washington, D.C.', 'القاهرة'].map((city) => [
    city,
    20_100,
  ])
  expect(importer.json).toEqual({ id: file.id, batches: 121, cities: Object.fromEntries(cities) })
})
