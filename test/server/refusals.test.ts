/** A request that is wrong, or comes second, is told so, and leaves nothing. */

import { createHash } from 'node:crypto'
import { readdir, stat } from 'node:fs/promises'
import { join } from 'node:path'
import { Upload } from 'tus-js-client'
import { describe, expect, test } from 'vitest'
import { MiB, noise, sha256 } from '../support/files'
import {
  BYTES,
  bearer,
  create,
  encodeMetadata,
  head,
  openPatch,
  patch,
  send,
  store,
  TUS,
} from '../support/http'
import { testOnce } from '../support/once'
import { until } from '../support/processes'
import { startServer } from '../support/server'

const content = noise(3 * MiB)
const base64 = (algorithm, bytes) => createHash(algorithm).update(bytes).digest('base64')

async function storedBytes({ dir, shared }) {
  const sizes = shared
    ? ((await shared.s3('ListObjectsV2', { Prefix: 'longhaul/segments' })).Contents ?? []).map(
        ({ Size }) => Size,
      )
    : await Promise.all(
        (await readdir(dir))
          .filter((name) => !name.includes('.'))
          .map(async (name) => (await stat(join(dir, name))).size),
      )
  return sizes.reduce((sum, size) => sum + size, 0)
}

describe('a declared SHA-256', () => {
  test.each([1, 2])(
    'that is wrong reaches tus-js-client as a failure, over %i connections',
    async (parallelUploads) => {
      const server = await startServer()
      const upload = (declared) =>
        new Promise((onSuccess, onError) => {
          const options = { endpoint: `${server.url}/files`, parallelUploads, metadata: { sha256: declared } }
          new Upload(content, { ...options, onSuccess, onError }).start()
        })
      await expect(upload(sha256(''))).rejects.toThrow('digest_mismatch')
      await upload(sha256(content))
    },
  )

  test('is confirmed before HEAD looks complete', async () => {
    const server = await startServer()
    const large = noise(64 * MiB)
    const url = await create(server, large.length, {
      'upload-metadata': encodeMetadata({ sha256: sha256('') }),
    })
    await patch(url, 0, large.subarray(1))
    await server.restart()
    const last = patch(url, large.length - 1, 'x')
    await until(async () => (await server.record(url)).offset === large.length)
    expect((await head(url)).status).toBe(422)
    expect((await last).status).toBe(422)
  })
})

test('every digest of a PUT is checked', async () => {
  const server = await startServer()
  const field = (name, bytes) => `${name}=:${base64(name.replace('-', ''), bytes)}:`
  const put = async (headers) => (await send('PUT', `${server.url}/files/a`, headers, content)).status
  for (const headers of [
    { 'repr-digest': field('sha-512', '') },
    { 'repr-digest': field('sha-256', '') },
    { 'repr-digest': `${field('sha-512', '')},${field('sha-256', '')}` },
    { 'repr-digest': `${field('sha-256', content)}, ${field('sha-512', '')}` },
    { 'repr-digest': field('sha-256', content), 'content-digest': field('sha-256', '') },
    { 'content-md5': base64('md5', '') },
  ])
    expect(await put(headers), JSON.stringify(headers)).toBe(422)
  expect(await put({ 'repr-digest': 'sha-256=:AAAA:' })).toBe(400)
  const wrong = { 'content-digest': field('sha-256', '') }
  const form = '--B\r\nContent-Disposition: form-data; name="f"; filename="a"\r\n\r\nx\r\n--B--\r\n'
  for (const headers of [
    { 'content-type': 'multipart/form-data; boundary=B' },
    { ...BYTES, 'upload-length': form.length },
  ])
    expect((await send('POST', `${server.url}/files`, { ...headers, ...wrong }, form)).status).toBe(422)
  expect(await server.files()).toEqual([])
  expect(await put({ 'content-md5': createHash('md5').update(content).digest('hex') })).toBe(201)
  expect(await put({ 'repr-digest': `unknown=:AA:, ${field('sha-512', content)}` })).toBe(201)
})

test('a date does not tell apart the versions of a name', async () => {
  const server = await startServer()
  const url = `${server.url}/files/name`
  const versions = []
  const put = async () =>
    (await send('HEAD', (await send('PUT', url, {}, `${versions.length}...`)).json.url)).headers
  while (versions.length < 2 || versions.at(-1)['last-modified'] !== versions.at(-2)['last-modified'])
    versions.push(await put())
  const { etag, 'last-modified': date } = versions.at(-1)
  const statusOf = async (headers) => (await send('GET', url, headers)).status
  expect(await statusOf({ range: 'bytes=1-', 'if-range': date })).toBe(200)
  expect(await statusOf({ 'if-modified-since': date })).toBe(200)
  expect(await statusOf({ range: 'bytes=1-', 'if-range': etag })).toBe(206)
})

test('DELETE and PUT obey their conditions', async () => {
  const server = await startServer()
  const url = await store(server, content, { filename: 'a' })
  const { etag } = (await send('HEAD', url)).headers
  for (const headers of [
    { 'if-match': '"other"' },
    { 'if-none-match': '*' },
    { 'if-unmodified-since': 'Wed, 01 Jan 2020 00:00:00 GMT' },
  ]) {
    expect((await send('DELETE', url, headers)).status).toBe(412)
    expect((await send('PUT', `${server.url}/files/a`, headers, 'x')).status).toBe(412)
  }
  expect((await send('DELETE', url, { 'longhaul-if-unfinished': '1' })).status).toBe(412)
  expect((await send('DELETE', url, { 'if-match': etag })).status).toBe(204)
  expect((await send('PUT', `${server.url}/files/a`, { 'if-none-match': '*' }, 'x')).status).toBe(201)
})

test('of a join and a DELETE of its part, one is refused', async () => {
  const server = await startServer()
  for (let round = 0; round < 20; round++) {
    const parts = await Promise.all(
      [1, 2].map(() => store(server, content, {}, { 'upload-concat': 'partial' })),
    )
    const joining = send('POST', `${server.url}/files`, {
      ...TUS,
      'upload-concat': `final;${parts.join(' ')}`,
    })
    await new Promise((resolve) => setTimeout(resolve, round % 5))
    const [joined, deleted] = await Promise.all([joining, send('DELETE', parts[0])])
    expect([joined.status === 201, deleted.status === 204].filter(Boolean)).toHaveLength(1)
    if (joined.status === 201)
      expect((await server.client().verify(joined.headers.location)).sha256).toBe(
        sha256(Buffer.concat([content, content])),
      )
  }
})

describe('a quota', () => {
  const refused = noise(9 * MiB)
  const wrong = { 'upload-checksum': `sha1 ${base64('sha1', '')}` }

  test('is not passed by refused bytes', async () => {
    const server = await startServer(['--quota', '10M'])
    for (let count = 0; count < 3; count++)
      expect((await patch(await create(server, null), 0, refused, wrong)).status).toBe(460)
    await until(async () => (await storedBytes(server)) === 0)
  })

  test('is not passed by what a killed server had not acknowledged', async (context) => {
    const server = await startServer(['--quota', '10M'])
    if (server.shared) return context.skip('in a bucket, those segments go with their upload')
    openPatch(await create(server, null), 0, refused.length + 1, refused, wrong)
    await until(async () => (await storedBytes(server)) > MiB)
    await server.restart()
    await until(async () => (await storedBytes(server)) === 0)
  })

  test('counts records, and metadata has its limit on every way in', async () => {
    const server = await startServer([], { users: { alice: [] } })
    const { alice } = server.tokens
    const invitation = await server.client({ token: alice }).invite({ maxSize: 1024 })
    const post = (fields, files) => {
      const body = new FormData()
      for (let index = 0; index < fields; index++) body.append(`field${index}`, 'x'.repeat(4000))
      for (let index = 0; index < files; index++) body.append('file', new Blob([]), `empty${index}`)
      return fetch(`${invitation.url}/files`, { method: 'POST', body }).then((response) => response.json())
    }
    expect(await post(90, 99)).toMatchObject({ code: 'invalid_metadata' })
    expect(await post(5, 99)).toMatchObject({ code: 'too_large', detail: expect.stringContaining('records') })
    expect(await post(0, 99)).toMatchObject({ code: 'too_large' })
    expect(await server.files(alice)).toEqual([])
    const joined = []
    for (let count = 0; count < 3; count++) {
      const part = await create(invitation, 0, { 'upload-concat': 'partial' })
      const headers = {
        ...TUS,
        'upload-concat': `final;${part}`,
        'upload-metadata': encodeMetadata({ note: 'x'.repeat(15_000) }),
      }
      joined.push((await send('POST', `${invitation.url}/files`, headers)).status)
    }
    expect(joined).toEqual([201, 413, 413])
    await store(invitation, noise(1024))
  })
})

test('a page of records with much metadata ends early, and the list goes on', async () => {
  const server = await startServer()
  const metadata = { note: '\u0001'.repeat(24_000) }
  for (let count = 0; count < 40; count++) await store(server, Buffer.alloc(0), metadata)
  expect((await server.files()).length).toBeLessThan(40)
  const ids = new Set()
  for await (const { id } of server.client().list()) ids.add(id)
  expect(ids.size).toBe(40)
})

testOnce.each(['203.0.113.7:PORT', '[2001:db8::1]:PORT'])(
  'failed logins from %s are limited',
  async (form) => {
    const server = await startServer(['--token', 'sesame', '--behind-proxy'])
    const statuses = []
    for (let port = 1000; port < 1012; port++) {
      const headers = { ...bearer('wrong'), 'x-forwarded-for': form.replace('PORT', port) }
      statuses.push((await send('GET', `${server.url}/api/files`, headers)).status)
    }
    expect(statuses.slice(9)).toEqual([401, 429, 429])
  },
)

testOnce('with --cors-origin *, a form on another site cannot use cached Basic credentials', async () => {
  const server = await startServer(['--token', 'sesame', '--cors-origin', '*'])
  const basic = { authorization: `Basic ${btoa('me:sesame')}` }
  const post = async (path, headers, body) =>
    (await send('POST', server.url + path, { origin: 'https://other.example', ...headers }, body)).status
  const form = '--B\r\nContent-Disposition: form-data; name="f"; filename="a"\r\n\r\nx\r\n--B--\r\n'
  const asForm = { 'content-type': 'multipart/form-data; boundary=B' }
  expect(await post('/files', { ...basic, ...asForm }, form)).toBe(403)
  expect(await post('/api/invites', { ...basic, 'content-type': 'text/plain' }, '{}')).toBe(403)
  expect(await post('/files', { ...bearer('sesame'), ...asForm }, form)).toBe(201)
  expect(await post('/files', { ...basic, ...TUS, 'upload-length': 1 })).toBe(201)
})

test.each([
  [{ name: 'a.jpg', relativePath: '/photos/2024/a.jpg' }, 'photos/2024/a.jpg'],
  [{ filename: 'renamed.jpg', relativePath: 'photos/a.jpg' }, 'photos/renamed.jpg'],
  [{ filename: 'loose.jpg', relativePath: 'null' }, 'loose.jpg'],
])("Uppy's %j is named %s", async (metadata, name) => {
  const server = await startServer()
  await store(server, noise(10), metadata)
  await server.restart()
  expect(await server.client().info(name)).toMatchObject({ name, metadata })
})
