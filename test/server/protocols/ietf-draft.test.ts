/** The MUSTs of "Resumable Uploads for HTTP", in drafts -01, -03, -05 and -11. */
import { createHash } from 'node:crypto'
import { setTimeout as sleep } from 'node:timers/promises'
import { Upload } from 'tus-js-client'
import { describe, expect, test } from 'vitest'
import { draft } from '../../support/draft'
import { MiB, noise, sha256 } from '../../support/files'
import { BYTES, bearer, begin, hookReceiver, raw, send } from '../../support/http'
import { until } from '../../support/processes'
import { sharedServer, startServer } from '../../support/server'
import { tcpProxy } from '../../support/tcp-proxy'

const server = sharedServer(['--max-size', '20M'])
const content = noise(3 * MiB + 1)
const CHUNKED = { 'transfer-encoding': 'chunked' }
const digest = (name, bytes) =>
  `${name}=:${createHash(name.replace('-', '')).update(bytes).digest('base64')}:`

describe.each([3, 5, 6, 8])('interop %i', (version) => {
  const { base, mark, appending, create, head, append, ...client } = draft(version)
  const state = (offset, isComplete) => ({ 'upload-offset': String(offset), ...mark(isComplete) })
  const opened = async (headers = {}) => (await create(server, false, 'abc', headers)).headers.location

  test.each([0, 5, content.length])(
    '%i bytes in one request are announced by a 104, named and stored',
    async (size) => {
      const bytes = content.subarray(0, size)
      const headers = {
        'content-disposition': "attachment; filename*=UTF-8''%E5%86%99.bin",
        'content-type': 'video/mp4',
      }
      for (const framing of [{}, CHUNKED]) {
        const answer = await create(server, true, bytes, { ...headers, ...framing })
        expect(answer).toMatchObject({ status: 201, headers: state(size, true) })
        expect(answer.json).toMatchObject({ name: '写.bin', type: 'video/mp4', sha256: sha256(bytes) })
        const { location } = answer.headers
        expect(answer.interim[0]).toMatchObject({
          status: 104,
          headers: { location, 'upload-draft-interop-version': String(version) },
        })
        expect(await head(location)).toMatchObject({
          status: 204,
          headers: { ...state(size, true), 'cache-control': 'no-store' },
        })
      }
    },
  )

  test('a creation that is cut after its 104 resumes', async () => {
    const { request, url } = await client.begin(server, content, MiB)
    await until(async () => (await server.record(url)).offset === MiB)
    request.destroy()
    expect((await head(url)).headers).toMatchObject({
      ...state(MiB, false),
      'upload-length': String(content.length),
    })
    expect((await client.resume(url, content)).json.sha256).toBe(sha256(content))
  })

  test('HEAD ends a request that is still open, and its offset is accepted', async () => {
    const { answer, url } = await client.begin(server, content, MiB)
    expect((await client.resume(url, content)).json.sha256).toBe(sha256(content))
    expect((await answer).status).toBe(423)
  })

  test('parts follow one another, and a wrong offset is 409 with the right one', async () => {
    const created = await create(server, false, 'abc')
    expect(created).toMatchObject({ status: 201, headers: state(3, false) })
    const url = created.headers.location
    expect(await append(url, 3, false, 'def')).toMatchObject({
      status: version === 8 ? 204 : 201,
      headers: state(6, false),
    })
    for (const offset of [0, 7])
      expect(await append(url, offset, true, 'x')).toMatchObject({ status: 409, headers: state(6, false) })
    expect((await send('GET', url)).status).toBe(409)
    expect(await append(url, 6, true, '')).toMatchObject({ status: 201, headers: state(6, true) })
    for (const more of ['', 'x'])
      expect(await append(url, 6, true, more)).toMatchObject({ status: 400, headers: state(6, true) })
    expect((await send('GET', url)).text).toBe('abcdef')
  })

  test('only the mark completes it, though the file is delivered once it has its length', async () => {
    const url = await opened({ 'upload-length': 3 })
    expect((await head(url)).headers).toMatchObject(state(3, false))
    await server.ready(url)
    expect(await append(url, 3, true, '')).toMatchObject({ status: 201, headers: state(3, true) })
  })

  test('lengths that disagree are 400, and the offset never passes the length', async () => {
    expect((await create(server, true, 'abc', { 'upload-length': 4 })).status).toBe(400)
    expect((await create(server, false, 'abc', { 'upload-length': 2 })).status).toBe(400)
    const url = await opened({ 'upload-length': 6 })
    for (const [isComplete, body, headers] of [
      [true, 'de', {}],
      [false, 'defg', {}],
      [false, 'd', { 'upload-length': 7 }],
    ])
      expect(await append(url, 3, isComplete, body, headers)).toMatchObject({
        status: 400,
        headers: state(3, false),
      })
    expect(await append(url, 3, true, 'd', CHUNKED)).toMatchObject({ status: 400, headers: state(4, false) })
    expect((await append(url, 4, false, 'efg', CHUNKED)).status).toBe(400)
    expect(await head(url)).toMatchObject(version === 8 ? { status: 404 } : { headers: state(4, false) })
  })

  test('headers that are missing or out of place are refused', async () => {
    const url = await opened()
    expect((await send('POST', `${server.url}/files`, base, 'x')).status).toBe(400)
    expect((await send('PATCH', url, { ...appending(3, true), 'upload-offset': '-1' }, 'x')).status).toBe(400)
    if (version >= 6)
      expect((await append(url, 3, false, 'x', { 'content-type': 'text/plain' })).status).toBe(415)
    if (version === 8)
      expect((await head(await opened({ 'upload-length': 'many' }))).headers['upload-length']).toBeUndefined()
    for (const header of version < 8 ? [{ 'upload-offset': 0 }, mark(true)] : []) {
      expect((await head(url, header)).status).toBe(400)
      expect((await send('DELETE', url, { ...base, ...header })).status).toBe(400)
    }
    expect((await head(url)).headers).toMatchObject(state(3, false))
  })

  test('a cancelled upload is 404', async () => {
    const url = await opened()
    expect((await send('DELETE', url, base)).status).toBe(204)
    for (const answer of [head(url), append(url, 3, true, 'x'), send('DELETE', url, base)])
      expect((await answer).status).toBe(404)
  })

  test.each(['sha-256', 'sha-512'])(
    'a %s Repr-Digest holds across requests, and Content-Digest for one',
    async (name) => {
      for (const [declared, status] of [
        ['abcdef', 201],
        ['other', 422],
      ]) {
        const url = await opened({ 'repr-digest': digest(name, declared) })
        expect(await append(url, 3, true, 'dex', { 'content-digest': digest(name, 'def') })).toMatchObject({
          status: 422,
          headers: state(3, false),
        })
        expect(await append(url, 3, true, 'def')).toMatchObject({ status, headers: mark(true) })
        expect((await send('GET', url)).status).toBe(status === 201 ? 200 : 422)
        if (status === 201) continue
        for (const ask of [() => head(url), () => append(url, 6, true, ''), () => send('DELETE', url, base)])
          expect((await ask()).status, `${ask} on a failed upload`).toBe(404)
      }
    },
  )
})

test('the limit that is announced is what an invitation or a quota leaves', async () => {
  const own = await startServer([], { users: { alice: ['--quota', '5000'] } })
  const invitation = await own.client({ token: own.tokens.alice }).invite({ maxSize: 1000 })
  const { create, head } = draft(6)
  const limitIn = ({ headers }) => Number(/max-size=(\d+)/.exec(headers['upload-limit'])[1])
  expect(limitIn(await send('OPTIONS', `${invitation.url}/files`))).toBe(1000)
  const first = await create(invitation, false, 'abc', { 'upload-length': 400 })
  expect(limitIn(first)).toBe(1000)
  expect(limitIn(await head(first.headers.location))).toBe(1000)
  expect(limitIn(await send('OPTIONS', `${invitation.url}/files`))).toBe(600)
  const described = await send('OPTIONS', `${own.url}/files`, bearer(own.tokens.alice))
  expect(limitIn(described)).toBe(4600)
  expect((await send('OPTIONS', `${invitation.url}/files`)).headers['tus-max-size']).toBe('1000')
  const length = { 'upload-length': 10, ...bearer(own.tokens.alice) }
  expect(limitIn(await create(own, false, '', length))).toBe(4600)
})

test('limits are announced and hold', async () => {
  const limit = `max-size=${20 * MiB}`
  expect((await send('OPTIONS', `${server.url}/files`)).headers).toMatchObject({
    'accept-patch': 'application/partial-upload',
    'upload-limit': limit,
    'tus-version': '1.0.0',
  })
  for (const [version, lifetime] of [
    [6, 'expires'],
    [8, 'max-age'],
  ]) {
    const { create, head } = draft(version)
    const { headers, interim } = await create(server, false)
    for (const given of [headers, interim[0].headers, (await head(headers.location)).headers])
      expect(given['upload-limit']).toMatch(new RegExp(`^${limit}, ${lifetime}=604\\d{3}$`))
    expect(await create(server, false, '', { 'upload-length': 21 * MiB })).toMatchObject({
      status: 413,
      interim: [],
    })
    expect((await create(server, true, noise(21 * MiB), CHUNKED)).status).toBe(413)
  }
})

test('no 104 goes to another version, to HTTP/1.0, or to a tus request, and 100 Continue still comes', async () => {
  const { base, mark } = draft(7)
  const other = { ...base, ...mark(true) }
  expect(await send('POST', `${server.url}/files`, other, 'x')).toMatchObject({ status: 412, interim: [] })
  expect(await send('PUT', `${server.url}/files/plain`, other, 'x')).toMatchObject({
    status: 201,
    interim: [],
  })
  expect((await send('PUT', `${server.url}/files/half`, { ...base, ...mark(false) }, 'x')).status).toBe(412)
  const tus = { ...BYTES, 'upload-length': 1, ...draft(6).base, ...mark(true) }
  expect(await send('POST', `${server.url}/files`, tus, 'x')).toMatchObject({ status: 201, interim: [] })
  const old =
    'POST /files HTTP/1.0\r\nhost: localhost\r\nupload-draft-interop-version: 6\r\nupload-complete: ?0\r\n\r\n'
  expect(await raw(server.port, old)).not.toContain(' 104 ')
  const { request, answer } = begin('PUT', `${server.url}/files/a/b`, {
    ...draft(8).base,
    ...mark(true),
    expect: '100-continue',
  })
  request.on('continue', () => request.end('x'))
  expect(await answer).toMatchObject({ json: { name: 'a/b' }, interim: [{ status: 104 }, { status: 100 }] })
})

test('every offset in a 104 survives a kill of the server', async () => {
  const own = await startServer()
  const client = draft(8)
  const { request, interim, url } = await client.begin(own, content, 1000)
  for (let sent = 1000; interim.length < 3; sent += 1000) {
    request.write(content.subarray(sent, sent + 1000))
    await sleep(20)
  }
  await own.restart()
  const told = interim.slice(1).map(({ headers }) => [Number(headers['upload-offset']), headers.location])
  const { offset, json } = await client.resume(url, content)
  expect(told.filter(([said, location]) => !(said > 0 && said <= offset) || location)).toEqual([])
  expect(json.sha256).toBe(sha256(content))
})

test('invitations, quotas and hooks apply', async () => {
  const { url: hooksUrl, hooks } = await hookReceiver(({ Event }) => ({
    RejectUpload: Event.Upload.MetaData.filename === 'bad',
  }))
  const own = await startServer(['--hooks-http', hooksUrl], { users: { alice: ['--quota', '4M'] } })
  const { create } = draft(6)
  const invitation = await own.client({ token: own.tokens.alice }).invite({ maxSize: 3.5 * MiB })
  expect(await create(own, true, 'x')).toMatchObject({ status: 401, interim: [] })
  expect(
    await create(invitation, true, 'x', { 'content-disposition': 'inline; filename=bad' }),
  ).toMatchObject({ status: 400, interim: [] })
  const { headers } = await create(invitation, true, content)
  expect(headers.location).toContain(`${invitation.url}/files/`)
  expect((await create(invitation, true, content)).status).toBe(413)
  expect((await create(own, true, content, { ...CHUNKED, ...bearer(own.tokens.alice) })).status).toBe(507)
  const { Event } = await until(() => hooks.find(({ Type }) => Type === 'post-finish'))
  expect(Event.Upload).toMatchObject({ Owner: 'alice', SHA256: sha256(content) })
})

describe.each(['ietf-draft-03', 'ietf-draft-05'])('tus-js-client in %s', (protocol) => {
  test.each([
    [0, {}],
    [content.length, {}],
    [3 * MiB, { chunkSize: MiB }],
    [content.length, { uploadDataDuringCreation: true, chunkSize: MiB }],
  ])('sends %i bytes with %j over a link that drops', async (size, options) => {
    const link = await tcpProxy(server.port, { up: { cutEvery: 1.5 * MiB } })
    const bytes = content.subarray(0, size)
    const url = await new Promise((resolve, onError) => {
      const common = {
        endpoint: `${link.url}/files`,
        protocol,
        metadata: { filename: 'é' },
        retryDelays: [0, 50, 100],
      }
      const upload = new Upload(bytes, {
        ...common,
        ...options,
        onError,
        onSuccess: () => resolve(upload.url),
      })
      upload.start()
    })
    expect(await server.ready(url)).toMatchObject({ name: 'é', sha256: sha256(bytes) })
  })
})

test('a cut creation that got no 104 holds no room', async () => {
  const own = await startServer(['--interim-responses', 'off', '--quota', '4M'])
  const { base, mark, create } = draft(6)
  const { request } = begin('PUT', `${own.url}/files/a`, {
    ...base,
    ...mark(true),
    'content-length': content.length,
  })
  request.write(content.subarray(0, MiB))
  await own.reached(MiB)
  request.destroy()
  await until(async () => (await own.files()).length === 0)
  expect((await create(own, true, content)).status).toBe(201)
})

test("the draft's headers switch off none of a PUT's guards", async () => {
  const { base, mark } = draft(6)
  const put = async (headers) =>
    (await send('PUT', `${server.url}/files/guarded`, { ...base, ...headers }, 'abc')).status
  const md5 = createHash('md5').digest('base64')
  for (const [headers, status] of [
    [{ 'content-range': 'bytes 5-7/14' }, 400],
    [{ 'upload-concat': 'partial' }, 400],
    [{ 'content-md5': md5 }, 422],
    [{ digest: `md5=${md5}` }, 422],
  ])
    expect(await put({ ...mark(true), ...headers })).toBe(status)
  expect(await put({})).toBe(201)
})

test('a chunked body at the end of an upload may be empty, and nothing else', async () => {
  const { create, append } = draft(6)
  const chunked = (method, url, headers) => {
    const { request, answer } = begin(method, url, { ...headers, ...CHUNKED })
    request.end()
    return answer
  }
  const empty = { ...draft(6).base, ...draft(6).mark(true), 'upload-length': 0 }
  expect((await chunked('POST', `${server.url}/files`, empty)).status).toBe(201)
  const { location } = (await create(server, false, 'abc')).headers
  expect((await append(location, 3, true, 'defgh', { ...CHUNKED, 'upload-length': 3 })).status).toBe(400)
  await append(location, 3, false, '', { 'upload-length': 3 })
  await server.ready(location)
  expect((await chunked('PATCH', location, draft(6).appending(3, true))).status).toBe(201)
})
