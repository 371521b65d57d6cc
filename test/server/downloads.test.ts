import { parse } from 'content-disposition-2'
import { beforeAll, describe, expect, test } from 'vitest'
import { MiB, noise, sha256 } from '../support/files'
import { create, patch, send, store } from '../support/http'
import { sharedServer } from '../support/server'

const server = sharedServer()
const content = noise(3 * MiB)
const size = content.length
let url = ''
let validators = {}
const get = (headers = {}) => send('GET', url, headers)

beforeAll(async () => {
  url = await store(server, content, { filename: 'films/clip.mp4' })
  validators = (await send('HEAD', url)).headers
  await server.ready(url)
})

test('GET and HEAD describe the file alike', async () => {
  const headers = {
    'content-length': String(size),
    'content-type': 'video/mp4',
    'accept-ranges': 'bytes',
    'content-disposition': 'attachment; filename=clip.mp4',
    'repr-digest': `sha-256=:${Buffer.from(sha256(content), 'hex').toString('base64')}:`,
    etag: validators.etag,
    'last-modified': validators['last-modified'],
  }
  const whole = await get()
  expect(whole).toMatchObject({ status: 200, headers })
  expect(whole.body.equals(content)).toBe(true)
  expect(await send('HEAD', url, { range: 'bytes=0-1' })).toMatchObject({ status: 200, headers, text: '' })
  expect(validators.etag).toMatch(/^"/)
})

test('the validators survive a restart', async () => {
  await server.restart()
  expect((await get()).headers).toMatchObject({
    etag: validators.etag,
    'last-modified': validators['last-modified'],
  })
})

describe('Range', () => {
  test.each([
    ['bytes=0-0', 0, 0],
    ['bytes=5-', 5, size - 1],
    ['bytes=-7', size - 7, size - 1],
    [`bytes=-${size + 1}`, 0, size - 1],
    [`bytes=${MiB - 1}-${'9'.repeat(30)}`, MiB - 1, size - 1],
    ['bytes=0-9,5-19', 0, 19],
    [`BYTES=1-2, ,${size}-`, 1, 2],
  ])('%s is one span', async (range, first, last) => {
    const { status, headers, body } = await get({ range })
    expect(status).toBe(206)
    expect(headers['content-range']).toEqual(`bytes ${first}-${last}/${size}`)
    expect(body.equals(content.subarray(first, last + 1))).toBe(true)
  })

  test.each(['bytes=', 'bytes=a-b', 'bytes=9-1', 'bytes=-', 'lines=1-2', 'bytes=1-2-3'])(
    '%s is ignored',
    async (range) => {
      const { status, body } = await get({ range })
      expect({ status, body: body.length }).toEqual({ status: 200, body: size })
    },
  )

  const tooMany = `bytes=${Array.from({ length: 257 }, (_, index) => `${index * 2}-${index * 2}`)}`
  test.each([`bytes=${size}-`, 'bytes=-0', tooMany])('case %# is 416', async (range) => {
    expect(await get({ range })).toMatchObject({
      status: 416,
      headers: { 'content-range': `bytes */${size}` },
    })
  })

  test('several spans come as multipart/byteranges, in the order asked', async () => {
    const { status, headers, body } = await get({ range: `bytes=-3,10-${2 * MiB}` })
    const boundary = /^multipart\/byteranges; boundary=(\w+)$/.exec(headers['content-type'])[1]
    const part = (first, last) => [
      Buffer.from(
        `\r\n--${boundary}\r\nContent-Type: video/mp4\r\nContent-Range: bytes ${first}-${last}/${size}\r\n\r\n`,
      ),
      content.subarray(first, last + 1),
    ]
    const expected = Buffer.concat([
      ...part(size - 3, size - 1),
      ...part(10, 2 * MiB),
      Buffer.from(`\r\n--${boundary}--\r\n`),
    ])
    expect(status).toBe(206)
    expect(sha256(body)).toEqual(sha256(expected))
  })

  test('an empty file has no first byte', async () => {
    const empty = await store(server, Buffer.alloc(0))
    expect((await send('GET', empty)).status).toBe(200)
    expect((await send('GET', empty, { range: 'bytes=0-' })).status).toBe(416)
  })
})

const PAST = 'Sun, 06 Nov 1994 08:49:37 GMT'
test.each([
  [{ 'if-none-match': 'ETAG' }, 304],
  [{ 'if-none-match': '"a,b", W/ETAG' }, 304],
  [{ 'if-none-match': '*' }, 304],
  [{ 'if-none-match': '"other"', 'if-modified-since': 'DATE' }, 200],
  [{ 'if-modified-since': 'DATE' }, 304],
  [{ 'if-modified-since': PAST }, 200],
  [{ 'if-modified-since': '3000' }, 200],
  [{ 'if-match': 'ETAG', 'if-unmodified-since': PAST }, 200],
  [{ 'if-match': '*' }, 200],
  [{ 'if-match': 'W/ETAG' }, 412],
  [{ 'if-match': '"other"', 'if-none-match': 'ETAG' }, 412],
  [{ 'if-unmodified-since': PAST }, 412],
  [{ 'if-unmodified-since': 'Sun Nov  6 08:49:37 1994' }, 412],
  [{ 'if-unmodified-since': 'DATE' }, 200],
  [{ range: 'bytes=0-1', 'if-range': 'ETAG' }, 206],
  [{ range: 'bytes=0-1', 'if-range': 'DATE' }, 206],
  [{ range: 'bytes=0-1', 'if-range': 'W/ETAG' }, 200],
  [{ range: 'bytes=0-1', 'if-range': PAST }, 200],
  [{ range: 'bytes=999999999-', 'if-range': '"other"' }, 200],
  [{ range: 'bytes=0-1', 'if-none-match': 'ETAG' }, 304],
])('%j gives %i', async (conditions, status) => {
  const filled = Object.entries(conditions).map(([name, value]) => [
    name,
    value.replace('ETAG', validators.etag).replace('DATE', validators['last-modified']),
  ])
  expect((await get(Object.fromEntries(filled))).status).toBe(status)
})

test('an unfinished file is 409, unless a range of it is asked for by a follower', async () => {
  const unfinished = await create(server, 10)
  await patch(unfinished, 0, 'hello')
  for (const headers of [
    {},
    { range: 'bytes=0-1' },
    { 'longhaul-follow': 1 },
    { 'longhaul-follow': 1, range: 'junk' },
  ]) {
    expect(await send('GET', unfinished, headers)).toMatchObject({
      status: 409,
      json: { code: 'not_finished' },
    })
  }
  expect(await send('GET', unfinished, { range: 'bytes=1-', 'longhaul-follow': 1 })).toMatchObject({
    status: 206,
    text: 'ello',
    headers: { 'content-range': 'bytes 1-4/10' },
  })
})

test.each([
  'Résumé 写真 (final), v2.mov',
  'e\u0301 🎬 "q" 100%25.txt',
  '-rf',
  'a\r\nSet-Cookie: x=1',
  'nul\0.txt',
  'back\\slash',
])('the name %j travels as text', async (filename) => {
  const { headers } = await send(
    'GET',
    await store(server, Buffer.from('x'), { filename, filetype: 'a\r\nb' }),
  )
  expect(parse(headers['content-disposition']).parameters.filename).toBe(filename)
  expect(headers['set-cookie']).toBeUndefined()
})

test('a name answers with its newest finished file', async () => {
  await store(server, Buffer.from('old'), { filename: 'a b/report.txt' })
  await store(server, Buffer.from('new'), { filename: 'a b/report.txt' })
  await create(server, 9, { 'upload-metadata': `filename ${btoa('a b/report.txt')}` })
  expect((await send('GET', `${server.url}/files/a%20b/report.txt`)).text).toBe('new')
})
