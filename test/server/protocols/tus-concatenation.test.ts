import { expect, test } from 'vitest'
import { MiB, noise, sha256 } from '../../support/files'
import { create, encodeMetadata, head, patch, post, send, store } from '../../support/http'
import { sharedServer } from '../../support/server'

const server = sharedServer(['--max-size', '64M'])
const PARTIAL = { 'upload-concat': 'partial' }
const part = (content) => store(server, Buffer.from(content), { filename: 'part', secret: 'x' }, PARTIAL)
const join = (urls, headers = {}) => post(server, { 'upload-concat': `final;${urls.join(' ')}`, ...headers })

test('parts of any sizes join in order, and can be downloaded at once', async () => {
  const pieces = [noise(5 * MiB + 3, 1), Buffer.alloc(0), noise(17, 2), noise(9 * MiB, 3)]
  const whole = Buffer.concat(pieces)
  const urls = await Promise.all(pieces.map(part))
  expect((await head(urls[2])).headers).toMatchObject({ 'upload-concat': 'partial', 'upload-offset': '17' })
  const listed = [urls[0], new URL(urls[1]).pathname, ...urls.slice(2)]
  const { status, headers } = await join(listed, { 'upload-metadata': encodeMetadata({ filename: 'whole' }) })
  expect(status).toBe(201)
  expect(sha256((await send('GET', headers.location)).body)).toBe(sha256(whole))
  const size = String(whole.length)
  expect((await head(headers.location)).headers).toMatchObject({
    'upload-offset': size,
    'upload-length': size,
    'upload-concat': `final;${listed.join(' ')}`,
  })
  const record = await server.ready(headers.location)
  expect(record.sha256).toEqual(sha256(whole))
  expect(record.metadata).toEqual({ filename: 'whole' })
  expect((await server.client().verify(record.id)).sha256).toBe(sha256(whole))
  expect((await server.files()).filter((file) => file.partial)).toEqual([])
})

test('a part may be listed twice', async () => {
  const [a, b] = [noise(2 * MiB + 1), noise(MiB, 2)]
  const [first, second] = [await part(a), await part(b)]
  const { headers } = await join([first, second, first])
  expect((await server.ready(headers.location)).sha256).toBe(sha256(Buffer.concat([a, b, a])))
})

test('repeating the request gives the same file, even after the parts are consumed', async () => {
  const urls = [await part('hello '), await part('world')]
  const [one, two] = await Promise.all([join(urls), join(urls)])
  await server.ready(one.headers.location)
  expect(two.headers.location).toEqual(one.headers.location)
  expect((await join(urls)).headers.location).toEqual(one.headers.location)
  expect([404, 409]).toContain((await join(urls.toReversed())).status)
})

test('a final upload refuses PATCH, and a part is neither processed nor served', async () => {
  const url = await part('abc')
  expect(await server.record(url)).toMatchObject({ partial: true, sha256: null })
  expect((await send('GET', url)).status).toBe(409)
  const { headers } = await join([url])
  expect((await patch(headers.location, 3, '')).status).toBe(403)
  expect((await send('GET', headers.location)).text).toBe('abc')
})

test('a refused join leaves its parts usable', async () => {
  const good = await part(noise(33 * MiB))
  const refusals = [
    [[good, await create(server, 5, PARTIAL)], {}, 400, 'Part 2 is not finished'],
    [[good, await store(server, Buffer.from('x'))], {}, 400, 'Part 2 was not created with'],
    [[good, `/files/${'0'.repeat(32)}`], {}, 404, 'Part 2 does not exist'],
    [[good], { 'upload-length': 33 * MiB }, 400, 'Upload-Length'],
    [[], {}, 400, 'must list'],
    [[good, good], {}, 413, 'limit'],
    [Array(1001).fill(good), {}, 400, 'at most 1000'],
  ]
  for (const [urls, headers, status, words] of refusals) {
    expect((await join(urls, headers)).json).toMatchObject({ status, detail: expect.stringContaining(words) })
  }
  expect((await join([good])).status).toBe(201)
})
