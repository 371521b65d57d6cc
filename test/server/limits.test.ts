import { once } from 'node:events'
import { connect } from 'node:net'
import fc from 'fast-check'
import { expect, onTestFinished, test } from 'vitest'
import { MiB, noise, sha256 } from '../support/files'
import { create, encodeMetadata, head, idOf, raw, send, store, TUS } from '../support/http'
import { until } from '../support/processes'
import { startServer } from '../support/server'
import { isOnS3 } from '../support/shared-storage'

test('limits are above what people bring, and a clear refusal lies past them', async () => {
  const server = await startServer()
  const post = (headers) => send('POST', `${server.url}/files`, { ...TUS, 'upload-length': 1, ...headers })
  const generous = encodeMetadata({ filename: 'n'.repeat(4096), note: 'x'.repeat(16_000) })
  const url = await create(server, 1, { 'upload-metadata': generous })
  expect((await head(url)).headers['upload-metadata']).toBe(generous)
  const excessive = encodeMetadata({ note: 'x'.repeat(30_000) })
  expect((await post({ 'upload-metadata': excessive })).json.code).toBe('invalid_metadata')
  expect((await post({ 'x-large': 'x'.repeat(140_000) })).json.code).toBe('headers_too_large')
  expect((await post({ 'upload-length': 2 ** 44 + 1 })).json.detail).toContain(
    isOnS3 ? '5.0 TiB' : '16.0 TiB',
  )
  expect(await send('PUT', `${server.url}/api/files`)).toMatchObject({
    status: 405,
    headers: { allow: 'HEAD, GET' },
  })
  expect((await send('GET', `${server.url}/files/%E0%A4%A`)).status).toBe(400)
})

test('a connection past the limit gets 503, and is welcome once there is room', async () => {
  const server = await startServer(['--max-connections', '3'])
  const sockets = [1, 2, 3].map(() => connect(server.port, '127.0.0.1'))
  onTestFinished(() => sockets.map((socket) => socket.destroy()))
  await Promise.all(sockets.map((socket) => once(socket, 'connect')))
  expect(await send('GET', `${server.url}/healthz`)).toMatchObject({
    status: 503,
    headers: { 'retry-after': '1' },
  })
  sockets[0].destroy()
  await until(async () => (await send('GET', `${server.url}/healthz`)).status === 200)
})

test('no malformed or abruptly ended request takes the server down, or is its fault', async () => {
  const server = await startServer()
  const content = noise(2 * MiB)
  const finished = idOf(await store(server, content))
  const ids = [
    idOf(await create(server, MiB)),
    idOf(await create(server, null)),
    '..%2f..%2fetc',
    '%00',
    '.longhaul',
    'x'.repeat(300),
    `${finished}.checkpoint`,
    `${finished}.json`,
  ]
  const paths = [
    '/',
    '/files',
    '//',
    '*',
    '/api/files?cursor=%ff&limit=-1',
    '/api/invites',
    '/api/session',
    '/api/links/..',
    '/s/x',
    '/i/%/files',
    '/assets/..%2fx',
    `/api/files/${finished}/blocks`,
    ...ids.flatMap((id) => [`/files/${id}`, `/api/files/${id}`, `/api/files/${id}/shares`]),
  ]
  const values = [
    '',
    '0',
    '5',
    '-1',
    '1e9',
    '9'.repeat(25),
    'chunked',
    'partial',
    'final;',
    'final;a b',
    'bytes=0-,-1',
    'sha1 ',
    'a b,c',
    'PATCH',
    'HEAD',
    'Basic \xff',
    '100-continue',
    'multipart/form-data; boundary=x',
    'application/offset+octet-stream',
    'null',
  ]
  const names = [
    'content-length',
    'transfer-encoding',
    'content-type',
    'upload-offset',
    'upload-length',
    'upload-defer-length',
    'upload-concat',
    'upload-metadata',
    'upload-checksum',
    'longhaul-block-checksums',
    'trailer',
    'range',
    'if-range',
    'x-http-method-override',
    'authorization',
    'cookie',
    'origin',
    'expect',
    'accept',
  ]
  const requests = fc.tuple(
    fc.constantFrom('GET', 'HEAD', 'POST', 'PATCH', 'PUT', 'DELETE', 'OPTIONS', 'CONNECT', 'BREW'),
    fc.constantFrom(...paths),
    fc.array(fc.tuple(fc.constantFrom(...names), fc.constantFrom(...values)), { maxLength: 5 }),
    fc.constantFrom('', 'hello', '5\r\nhello\r\n0\r\n\r\n', '5\r\nhel', '--x\r\n\r\n'),
  )
  for (const [method, path, headers, body] of fc.sample(requests, { seed: 7, numRuns: 1200 })) {
    const lines = headers.map((pair) => `${pair.join(': ')}\r\n`).join('')
    await raw(
      server.port,
      Buffer.from(
        `${method} ${path} HTTP/1.1\r\nhost: localhost\r\ntus-resumable: 1.0.0\r\n${lines}\r\n${body}`,
        'latin1',
      ),
    )
  }
  for (let count = 0; count < 30; count++) {
    const socket = connect(server.port, '127.0.0.1')
    socket.write(`GET /files/${finished} HTTP/1.1\r\nhost: localhost\r\n\r\n`.repeat(3))
    await once(socket, 'data')
    socket.resetAndDestroy()
  }
  expect(sha256((await send('GET', `${server.url}/files/${finished}`)).body)).toBe(sha256(content))
  await until(async () => (await server.metric('longhaul_active_transfers{direction="download"}')) === 0)
  const { stdout, code } = await server.kill('SIGTERM')
  expect(code).toBe(0)
  expect(stdout.split('\n').filter((line) => line.includes('"level":"error"'))).toEqual([])
})
