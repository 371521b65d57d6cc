import { readdir, readFile } from 'node:fs/promises'
import { join } from 'node:path'
import { describe, expect, test } from 'vitest'
import { MiB, noise, sha256OfFile, sourceFile, tempDir } from '../../support/files'
import { bearer, send, store, TUS } from '../../support/http'
import { testOnce } from '../../support/once'
import { certificate } from '../../support/peers'
import { cli, needs, run } from '../../support/processes'
import { fails, ok, startServer } from '../../support/server'

const CREATION = { ...TUS, 'upload-length': 1 }

describe('closed by default', () => {
  testOnce.each([['--host', '0.0.0.0'], ['--public-url', 'https://files.example'], ['--behind-proxy']])(
    '%s needs a token, and says how to make one',
    async (...flags) => {
      const { code, stderr } = await cli(['serve', '--port', '0', '--dir', await tempDir(), ...flags])
      expect(code).toBe(2)
      expect(stderr).toEqual(expect.stringMatching(/longhaul token create.*--open/))
    },
  )

  test('a local server refuses foreign hosts and cross-origin writes, and closes with its first token', async () => {
    const server = await startServer()
    const post = async (headers) =>
      (await send('POST', `${server.url}/files`, { ...CREATION, ...headers })).status
    expect(await post({})).toBe(201)
    expect(await post({ origin: server.url })).toBe(201)
    expect(await post({ host: `localhost:${server.port}` })).toBe(201)
    for (const headers of [
      { host: 'evil.example' },
      { origin: 'http://evil.example' },
      { origin: 'null' },
      { origin: 'http://127.0.0.1:1' },
    ]) {
      expect(await post(headers)).toBe(403)
    }
    expect((await send('GET', `${server.url}/api/files`, { host: 'evil.example' })).status).toBe(403)
    const token = ok(await server.admin(['token', 'create', 'alice'])).stdout.trim()
    expect(await post({})).toBe(401)
    expect(await post(bearer(token))).toBe(201)
    expect(ok(await server.admin(['token', 'ls'])).stdout).toMatch(/alice +read,write/)
    await server.admin(['token', 'revoke', 'alice'])
    expect(await post({})).toBe(401)
    expect(await post(bearer(token))).toBe(401)
  })

  test("--open lets guests in, and not to users' files", async () => {
    const server = await startServer(['--open', '--behind-proxy'], { users: { alice: [] } })
    const [alices, guests] = [
      await store(server, noise(9), {}, bearer(server.tokens.alice)),
      await store(server, noise(9)),
    ]
    const answers = await Promise.all(
      [alices, guests, `${server.url}/metrics`].map((url) => send('GET', url)),
    )
    expect(answers.map(({ status }) => status)).toEqual([404, 200, 403])
  })
})

testOnce.for([
  ['curl', (token) => ['-sSf', '-u', `me:${token}`, '-o', 'copy']],
  ['wget', (token) => ['-q', '--user=me', `--password=${token}`, '-O', 'copy']],
  ['aria2c', (token) => ['-q', '-x4', '-k1M', '--http-user=me', `--http-passwd=${token}`, '-o', 'copy']],
])('%s signs in with the token as its password', async ([tool, flags], context) => {
  needs(context, tool)
  const server = await startServer(['--token', 'sesame'])
  const file = await sourceFile(4 * MiB)
  ok(
    await run(tool, [...flags('sesame'), await store(server, file.content, {}, bearer('sesame'))], {
      cwd: server.home,
    }),
  )
  expect(await sha256OfFile(join(server.home, 'copy'))).toBe(file.sha256)
})

testOnce('CORS is for listed origins only, on errors too', async () => {
  const server = await startServer(['--token', 'sesame', '--cors-origin', 'https://app.example/'])
  const preflight = (origin) =>
    send('OPTIONS', `${server.url}/files`, {
      origin,
      'access-control-request-method': 'POST',
      'access-control-request-headers': 'upload-length',
    })
  const allowed = { 'access-control-allow-origin': 'https://app.example', vary: 'Origin' }
  expect(await preflight('https://app.example')).toMatchObject({
    status: 204,
    headers: { ...allowed, 'access-control-allow-headers': 'upload-length' },
  })
  const exposed = { ...allowed, 'access-control-expose-headers': expect.stringContaining('upload-offset') }
  expect(
    await send('POST', `${server.url}/files`, { ...CREATION, origin: 'https://app.example' }),
  ).toMatchObject({ status: 401, headers: exposed })
  for (const answer of [
    await preflight('https://app.example.evil'),
    await send('GET', `${server.url}/healthz`, { origin: 'https://other.example' }),
  ]) {
    expect(answer.headers['access-control-allow-origin']).toBeUndefined()
  }
})

test("failed logins are limited for each address, and stop nobody's valid token", async () => {
  const server = await startServer(['--behind-proxy', '--token', 'guessable'], { users: { alice: [] } })
  const login = (token, address) =>
    send('GET', `${server.url}/api/session`, { ...bearer(token), 'x-forwarded-for': `${token}, ${address}` })
  for (let attempt = 0; attempt < 10; attempt++)
    expect((await login(`guess${attempt}`, '10.0.0.1')).status).toBe(401)
  expect(await login('another', '10.0.0.1')).toMatchObject({
    status: 429,
    headers: { 'retry-after': expect.stringMatching(/^\d+$/) },
  })
  const others = [
    await login('guessable', '10.0.0.1'),
    await login(server.tokens.alice, '10.0.0.1'),
    await login('guess', '10.0.0.2'),
  ]
  expect(others.map(({ status }) => status)).toEqual([429, 200, 401])
})

test('no secret reaches the log, the metrics or the storage, and every request has an id', async () => {
  const server = await startServer(['--token', 'admin-secret'], { users: { alice: [] } })
  const { alice } = server.tokens
  const client = server.client({ token: alice })
  const { id } = await client.upload([noise(1000)], { name: 'a\u001b[2Jb' })
  const [share, invitation] = [await client.share(id), await client.invite()]
  await send('GET', share.url)
  await send('PUT', `${invitation.url}/files/sent`, {}, 'x')
  await send('GET', `${share.url}/nowhere?token=${alice}`, bearer('mistyped-secret'))
  const refused = await send('GET', `${server.url}/api/files`, {
    ...bearer('mistyped-secret'),
    'x-request-id': 'trace-1',
  })
  expect(refused.headers['x-request-id']).toBe('trace-1')
  const metrics = await (await server.get('/metrics', 'admin-secret')).text()
  expect(metrics).toContain('longhaul_transferred_bytes_total{direction="upload"} 1001')
  expect(metrics).toContain('longhaul_requests_total{method="GET",route="/api/files",status="401"} 1')
  expect(metrics).toContain('longhaul_files_total{event="created"} 2')
  expect(metrics).toContain('process_resident_memory_bytes')
  await server.kill('SIGTERM')

  const lines = server.process.stdout
    .trim()
    .split('\n')
    .map((line) => JSON.parse(line))
  expect(lines.filter(({ msg, requestId }) => msg === 'request' && !requestId)).toEqual([])
  expect(lines.find(({ requestId }) => requestId === 'trace-1')).toMatchObject({
    status: 401,
    code: 'unauthenticated',
  })
  const files = server.shared ? [] : await readdir(server.dir, { recursive: true })
  const stored = server.shared
    ? await server.shared.sql('SELECT * FROM longhaul_documents')
    : await Promise.all(files.map((name) => readFile(join(server.dir, name), 'utf8').catch(() => '')))
  const everything = [
    server.process.stdout,
    server.process.stderr,
    metrics,
    files,
    JSON.stringify(stored),
  ].join()
  expect(everything).toContain('alice')
  for (const secret of [
    alice,
    'admin-secret',
    'mistyped-secret',
    share.url.slice(-32),
    invitation.url.slice(-32),
    '\u001b',
  ]) {
    expect(everything).not.toContain(secret)
  }
})

testOnce('it serves TLS itself', async () => {
  const { certPath, keyPath } = await certificate()
  const server = await startServer(['--tls-cert', certPath, '--tls-key', keyPath], { scheme: 'https' })
  const file = await sourceFile(3 * MiB)
  fails(await server.cli(['upload', file.path]), 1, '--cacert')
  const url = ok(await server.cli(['upload', file.path, '--cacert', certPath])).stdout.trim()
  expect(ok(await server.cli(['download', url, '--cacert', certPath, '--json'])).json).toMatchObject({
    url: expect.stringMatching(/^https:/),
    sha256: file.sha256,
  })
})
