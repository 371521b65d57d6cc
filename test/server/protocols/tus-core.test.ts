import { describe, expect, test } from 'vitest'
import { MiB, noise, sha256 } from '../../support/files'
import {
  BYTES,
  begin,
  create,
  encodeMetadata,
  head,
  offsetOf,
  openPatch,
  patch,
  send,
  store,
  TUS,
} from '../../support/http'
import { until } from '../../support/processes'
import { sharedServer } from '../../support/server'

const server = sharedServer(['--max-size', '64M'])
const post = (headers, body = undefined) => send('POST', `${server.url}/files`, { ...TUS, ...headers }, body)

describe('the core protocol', () => {
  test('OPTIONS describes the server, whatever version is asked for', async () => {
    const { status, headers } = await send('OPTIONS', `${server.url}/files`, { 'tus-resumable': '0.1' })
    expect(status).toBe(204)
    expect(headers).toMatchObject({
      'tus-version': '1.0.0',
      'tus-max-size': String(64 * MiB),
      'tus-checksum-algorithm': 'sha1,sha256,md5,crc32',
    })
    expect(headers['tus-extension'].split(',').sort()).toEqual([
      'checksum',
      'checksum-trailer',
      'concatenation',
      'creation',
      'creation-defer-length',
      'creation-with-upload',
      'expiration',
      'longhaul-blocks',
      'longhaul-pieces',
      'termination',
    ])
  })

  test('HEAD gives the offset and length at every stage, and forbids caching', async () => {
    const url = await create(server, 10)
    for (const [offset, next] of [
      [0, 'hello'],
      [5, 'world'],
      [10, ''],
    ]) {
      const { status, headers } = await head(url)
      expect(status).toBe(200)
      expect(headers).toMatchObject({
        'upload-offset': String(offset),
        'upload-length': '10',
        'cache-control': 'no-store',
        'tus-resumable': '1.0.0',
      })
      expect(headers['upload-defer-length']).toBeUndefined()
      expect(await patch(url, offset, next)).toMatchObject({
        status: 204,
        headers: { 'upload-offset': String(offset + next.length), 'tus-resumable': '1.0.0' },
      })
    }
    expect((await server.ready(url)).sha256).toBe(sha256('helloworld'))
  })

  test('an unknown upload is 404, with the version and without an offset', async () => {
    for (const response of [
      await head(`${server.url}/files/nope`),
      await patch(`${server.url}/files/nope`, 0, 'x'),
    ]) {
      expect(response).toMatchObject({ status: 404, headers: { 'tus-resumable': '1.0.0' } })
      expect(response.headers['upload-offset']).toBeUndefined()
    }
  })

  test('another version is 412 with Tus-Version, and is not processed', async () => {
    const url = await create(server, 5)
    const old = { 'tus-resumable': '0.2.2' }
    const answers = [
      await post({ ...old, 'upload-length': 1 }),
      await head(url, old),
      await patch(url, 0, 'x', old),
      await send('DELETE', url, old),
      await send('POST', `${server.url}/files`, { 'upload-length': 1 }),
    ]
    for (const answer of answers)
      expect(answer).toMatchObject({ status: 412, headers: { 'tus-version': '1.0.0' } })
    expect(await offsetOf(url)).toBe(0)
  })

  test.each([
    ['a wrong offset', { 'upload-offset': 2 }, 409],
    ['a negative offset', { 'upload-offset': -1 }, 400],
    ['a fractional offset', { 'upload-offset': '0.0' }, 400],
    ['a wrong content type', { 'content-type': 'application/octet-stream' }, 415],
    ['a changed length', { 'upload-length': 6 }, 400],
    ['malformed block checksums', { 'longhaul-block-checksums': 'AAAAAAAAAAA=' }, 400],
  ])('a PATCH with %s changes nothing', async (_name, headers, status) => {
    const url = await create(server, 5)
    expect((await patch(url, 0, 'abc', headers)).status).toBe(status)
    expect(await offsetOf(url)).toBe(0)
  })

  test.each([{}, { 'transfer-encoding': 'chunked' }])(
    'a body past the length is 413 and never finishes the file: %j',
    async (headers) => {
      const url = await create(server, 5)
      expect((await patch(url, 0, 'abcdef', headers)).status).toBe(413)
      expect(await offsetOf(url)).toBe(0)
    },
  )

  test('a query string does not hide an upload', async () => {
    const url = await create(server, 2)
    expect((await patch(`${url}?a=b/c`, 0, 'ab')).status).toBe(204)
  })

  test('X-HTTP-Method-Override is the method', async () => {
    const url = await create(server, 4)
    const as = (method, headers = {}, body = undefined) =>
      send('POST', url, { ...TUS, 'x-http-method-override': method, ...headers }, body)
    expect((await as('PATCH', { ...BYTES, 'upload-offset': 0 }, 'ab')).status).toBe(204)
    expect((await as('HEAD')).headers['upload-offset']).toBe('2')
    expect((await as('DELETE')).status).toBe(204)
    expect((await as('HEAD')).status).toBe(404)
  })

  test('what arrived before a cut is kept', async () => {
    const url = await create(server, 4 * MiB)
    const { request } = openPatch(url, 0, 4 * MiB, '')
    request.write(noise(MiB + 7), () => request.socket.end())
    await until(async () => (await server.record(url)).offset === MiB + 7)
    expect(await offsetOf(url)).toBe(MiB + 7)
  })
})

describe('creation', () => {
  test.each([
    [{}, 400],
    [{ 'upload-length': -1 }, 400],
    [{ 'upload-length': '1e3' }, 400],
    [{ 'upload-defer-length': 2 }, 400],
    [{ 'upload-length': 1, 'upload-defer-length': 1 }, 400],
    [{ 'upload-length': 64 * MiB + 1 }, 413],
    [{ 'upload-length': '9'.repeat(40) }, 413],
    [{ 'upload-length': 1, 'longhaul-upload-key': 'short' }, 400],
  ])('%j is refused with %i', async (headers, status) => {
    expect(await post(headers)).toMatchObject({
      status,
      json: { status },
      headers: { 'content-type': 'application/problem+json' },
    })
  })

  test('an empty file is finished at once', async () => {
    expect(await server.record(await create(server, 0))).toMatchObject({ state: 'ready', sha256: sha256('') })
  })

  test.each([
    [5, 5],
    [9, 5],
    [3 * MiB, 3 * MiB],
    [3 * MiB, MiB],
  ])('of %i bytes may carry %i', async (size, carried) => {
    const content = noise(size)
    const { status, headers } = await post({ ...BYTES, 'upload-length': size }, content.subarray(0, carried))
    expect(status).toBe(201)
    expect(headers['upload-offset']).toEqual(String(carried))
    await patch(headers.location, carried, content.subarray(carried))
    expect((await server.ready(headers.location)).sha256).toBe(sha256(content))
  })

  test('with Expect: 100-continue, a refusal comes before the body is asked for', async () => {
    const attempt = async (size) => {
      const { request, answer } = begin('POST', `${server.url}/files`, {
        ...BYTES,
        'upload-length': size,
        'content-length': 3,
        expect: '100-continue',
      })
      let wasAsked = false
      request.on('continue', () => {
        wasAsked = true
        request.end('abc')
      })
      return [(await answer).status, wasAsked]
    }
    expect(await attempt(65 * MiB)).toEqual([413, false])
    expect(await attempt(10)).toEqual([201, true])
  })

  test('the length may be deferred, set once, and repeated but not changed', async () => {
    const url = await create(server, null)
    await patch(url, 0, 'abc')
    const { headers } = await head(url)
    expect(headers['upload-defer-length']).toBe('1')
    expect(headers['upload-length']).toEqual(undefined)
    expect((await patch(url, 3, '', { 'upload-length': 2 })).status).toBe(400)
    expect((await patch(url, 3, '', { 'upload-length': 65 * MiB })).status).toBe(413)
    expect((await patch(url, 3, 'd', { 'upload-length': 5 })).status).toBe(204)
    expect((await head(url)).headers['upload-defer-length']).toBeUndefined()
    expect((await patch(url, 4, 'e', { 'upload-length': 6 })).status).toBe(400)
    expect((await patch(url, 4, 'e', { 'upload-length': 5 })).status).toBe(204)
    expect((await server.ready(url)).sha256).toBe(sha256('abcde'))
  })

  test('an empty PATCH that declares the length finishes the file', async () => {
    const url = await create(server, null)
    await patch(url, 0, 'abc')
    await patch(url, 3, '', { 'upload-length': 3 })
    expect((await server.ready(url)).size).toBe(3)
  })

  test('the size limit holds for a stream of unknown length', async () => {
    const url = await create(server, null)
    expect((await patch(url, 0, noise(65 * MiB), { 'transfer-encoding': 'chunked' })).status).toBe(413)
    expect(await offsetOf(url)).toBeLessThanOrEqual(64 * MiB)
  })

  test('an upload key names the same upload again', async () => {
    const key = { 'longhaul-upload-key': 'k'.repeat(32) }
    const url = await create(server, 4, key)
    await patch(url, 0, 'ab')
    expect((await post({ ...key, 'upload-length': 4 })).headers).toMatchObject({
      location: url,
      'upload-offset': '2',
    })
    expect((await post({ ...key, 'upload-length': 5 })).status).toBe(400)
  })
})

describe('metadata', () => {
  test.each([
    ['filename YS50eHQ', { filename: 'a.txt' }],
    ['filename YS50eHQ=,  flag,empty ', { filename: 'a.txt', flag: '', empty: '' }],
    ['name Pz8_Pg', { name: '???>' }],
    ['binary /w==', { binary: '\ufffd' }],
    ['constructor YQ==', { constructor: 'a' }],
    ['', {}],
  ])('%j is accepted, and HEAD returns it as sent', async (header, metadata) => {
    const url = await create(server, 1, { 'upload-metadata': header })
    expect((await head(url)).headers['upload-metadata']).toBe(header.trim() || undefined)
    expect((await server.record(url)).metadata).toEqual(metadata)
  })

  test.each([
    ['filename /w==', 'filename'],
    ['note ***', 'note'],
    ['note YQ== Yg==', 'note'],
    ['note YQ==,note Yg==', 'note'],
    ['sha256 YQ==', 'sha256'],
    [encodeMetadata({ filename: 'x'.repeat(4097) }), 'filename'],
  ])('case %#: is refused, naming the key', async (header, key) => {
    const { status, json } = await post({ 'upload-length': 1, 'upload-metadata': header })
    expect({ status, code: json.code }).toEqual({ status: 400, code: 'invalid_metadata' })
    expect(json.detail).toContain(`"${key}"`)
  })

  test('a declared SHA-256 gates the download', async () => {
    const content = noise(2 * MiB)
    const right = await store(server, content, { sha256: sha256(content) })
    expect(sha256((await send('GET', right)).body)).toBe(sha256(content))
    const wrong = await create(server, content.length, {
      'upload-metadata': encodeMetadata({ sha256: sha256('other') }),
    })
    expect((await patch(wrong, 0, content)).status).toBe(422)
    expect(await send('GET', wrong)).toMatchObject({ status: 422, json: { code: 'digest_mismatch' } })
    expect((await server.record(wrong)).state).toBe('failed')
  })
})

describe('termination', () => {
  test.each([0, 2, 4])('deletes an upload at offset %i of 4', async (offset) => {
    const url = await create(server, 4)
    await patch(url, 0, 'abcd'.slice(0, offset))
    expect(await send('DELETE', url, TUS)).toMatchObject({
      status: 204,
      headers: { 'tus-resumable': '1.0.0' },
    })
    for (const method of ['HEAD', 'GET', 'DELETE']) expect((await send(method, url, TUS)).status).toBe(404)
  })

  test('stops a live request', async () => {
    const url = await create(server, MiB)
    const live = openPatch(url, 0, MiB, noise(1000))
    await until(async () => (await server.record(url)).offset === 1000)
    expect((await send('DELETE', url, TUS)).status).toBe(204)
    expect((await live.answer).json.code).toBe('taken_over')
  })
})
