import { readdir } from 'node:fs/promises'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { describe, expect, test } from 'vitest'
import { flipByte, KiB, MiB, noise, sha256 } from '../../support/files'
import {
  bearer,
  begin,
  create,
  head,
  idOf,
  offsetOf,
  openPatch,
  patch,
  send,
  store,
} from '../../support/http'
import { testOnce } from '../../support/once'
import { openPiece, pieceHeaders, sendPiece, windowOf } from '../../support/pieces'
import { until } from '../../support/processes'
import { sharedServer, startServer } from '../../support/server'

const SIZE = 6 * MiB + 5
const content = noise(SIZE)
const other = noise(SIZE, 2)

/** The pieces that lie in the store, held or arriving. */
const staged = async ({ shared, dir }) =>
  shared
    ? (await shared.keys('longhaul/segments/')).filter((key) => key.includes('/piece-'))
    : (await readdir(join(dir, '.longhaul/scratch'))).map((name) => join(dir, '.longhaul/scratch', name))

const statusOfOneMore = async (url, headers = {}) => {
  const bytes = Buffer.alloc(1)
  return (await send('PATCH', url, { ...pieceHeaders(SIZE, bytes), ...headers }, bytes)).status
}

describe('pieces', () => {
  const server = sharedServer()

  async function expectFinishes(url) {
    const offset = await offsetOf(url)
    expect((await patch(url, offset, content.subarray(offset))).status).toBe(204)
    expect((await server.ready(url)).sha256).toBe(sha256(content))
    expect((await server.client().verify(url)).sha256).toBe(sha256(content))
  }

  test('in any order and cut anywhere, they make the file, and the offset passes only what has no gap', async () => {
    const url = await create(server, SIZE)
    expect(Number((await head(url)).headers['longhaul-window'])).toBeGreaterThan(SIZE)
    const cuts = [0, 1000, MiB - 1, 3 * MiB + 7, 4 * MiB, SIZE]
    const put = async (index) => (await sendPiece(url, content, cuts[index], cuts[index + 1])).json
    await put(4)
    await put(1)
    expect(await put(2)).toEqual({
      offset: 0,
      held: [
        { start: 1000, end: cuts[3] },
        { start: 4 * MiB, end: SIZE },
      ],
    })
    expect((await server.record(url)).offset).toBe(0)
    await put(0)
    expect(await windowOf(url, cuts[3])).toEqual({ offset: cuts[3], held: [{ start: 4 * MiB, end: SIZE }] })
    const followed = await send('GET', url, { range: `bytes=0-${3 * MiB - 1}`, 'longhaul-follow': 1 })
    expect(sha256(followed.body)).toBe(sha256(content.subarray(0, 3 * MiB)))
    await put(3)
    expect((await server.ready(url)).sha256).toBe(sha256(content))
    expect((await server.client().verify(url)).sha256).toBe(sha256(content))
    await until(async () => (await staged(server)).length === 0)
  })

  test.each([
    ['the same span', MiB, 2 * MiB],
    ['its start', MiB - 9, MiB + 1],
    ['its inside', MiB + 5, MiB + 6],
    ['all around it', 500, 3 * MiB],
    ['acknowledged bytes', 0, 200],
  ])('one with other bytes for %s is refused, and changes nothing', async (_name, start, end) => {
    const url = await create(server, SIZE)
    await patch(url, 0, content.subarray(0, 100))
    const { json: before } = await sendPiece(url, content, MiB, 2 * MiB)
    expect(await sendPiece(url, other, start, end)).toMatchObject({
      status: 409,
      json: { code: 'piece_misplaced' },
    })
    expect(await windowOf(url)).toEqual(before)
    await sendPiece(url, content, 100, MiB)
    expect((await windowOf(url, 2 * MiB)).offset).toBe(2 * MiB)
    await expectFinishes(url)
  })

  test('of two that race for one place, the first to end has it, even once that is appended', async () => {
    const url = await create(server, SIZE)
    const [early, ahead] = [openPiece(url, other, 0, MiB, 999), openPiece(url, other, 2 * MiB, 3 * MiB, 999)]
    await sendPiece(url, content, 0, MiB)
    await sendPiece(url, content, 2 * MiB, 3 * MiB)
    expect((await windowOf(url, MiB)).offset).toBe(MiB)
    for (const loser of [early, ahead]) expect((await loser.finish()).status).toBe(409)
    await sendPiece(url, content, MiB, 2 * MiB)
    expect((await windowOf(url, 3 * MiB)).offset).toBe(3 * MiB)
    await expectFinishes(url)
  })

  test('copies of one piece cannot pile up', async () => {
    const url = await create(server, SIZE)
    const answered = []
    for (let copy = 0; copy < 6; copy++)
      openPiece(url, content, MiB, 2 * MiB, 999).answer.then(
        ({ status }) => answered.push(status),
        () => {},
      )
    await until(() => answered.length === 4)
    expect(answered).toEqual([409, 409, 409, 409])
  })

  test('one outside the window or the file, too long, or malformed, is refused', async () => {
    const url = await create(server, 2048 * MiB)
    const window = Number((await head(url)).headers['longhaul-window'])
    const byte = Buffer.from('x')
    const statusOf = async (headers, body = byte) => (await send('PATCH', url, headers, body)).status
    expect(await statusOf(pieceHeaders(window, byte))).toBe(409)
    expect(await statusOf(pieceHeaders(2048 * MiB, byte))).toBe(413)
    expect(await statusOf(pieceHeaders(0, noise(8 * MiB + 1)), noise(8 * MiB + 1))).toBe(413)
    for (const span of ['5', '5-4', '-1-0', '0-2', '1e3-1001'])
      expect(await statusOf({ ...pieceHeaders(0, byte), 'longhaul-piece': span }), span).toBe(400)
    expect(await statusOf({ ...pieceHeaders(0, byte), 'longhaul-block-checksums': '' })).toBe(400)
    for (const body of ['', 'xy'])
      expect(await statusOf({ ...pieceHeaders(0, byte), 'transfer-encoding': 'chunked' }, body), body).toBe(
        400,
      )
    expect(await windowOf(url)).toEqual({ offset: 0, held: [] })
    expect(await statusOf(pieceHeaders(window - 1, byte))).toBe(200)
    await send('DELETE', url)
  })

  test('of one that is cut, or has a flipped bit, the blocks before that are kept', async () => {
    const url = await create(server, SIZE)
    const bytes = Buffer.from(content.subarray(10, 2 * MiB))
    const headers = pieceHeaders(10, bytes)
    bytes[MiB + 9] ^= 1
    expect((await send('PATCH', url, headers, bytes)).status).toBe(460)
    const cut = openPiece(url, content, 3 * MiB, 6 * MiB, 2 * MiB + 500)
    cut.request.on('socket', (socket) => cut.request.write('x', () => socket.end()))
    await until(async () => (await windowOf(url)).held.length === 2)
    expect((await windowOf(url)).held).toEqual([
      { start: 10, end: MiB },
      { start: 3 * MiB, end: 5 * MiB },
    ])
    await sendPiece(url, content, 0, 10)
    await sendPiece(url, content, MiB, 3 * MiB)
    expect((await windowOf(url, 5 * MiB)).offset).toBe(5 * MiB)
    await expectFinishes(url)
  })

  test('HEAD drops those that wait, and those that are still arriving', async () => {
    const url = await create(server, SIZE)
    const late = openPiece(url, other, 0, MiB, 999)
    await until(async () => (await sendPiece(url, other, MiB, 2 * MiB)).status === 200)
    await sendPiece(url, other, 2 * MiB, 3 * MiB)
    expect(await offsetOf(url)).toBe(0)
    await sendPiece(url, content, 4 * MiB, 5 * MiB)
    expect((await late.finish()).status).toBe(409)
    expect(await windowOf(url)).toEqual({ offset: 0, held: [{ start: 4 * MiB, end: 5 * MiB }] })
    await expectFinishes(url)
  })

  test('one does not disturb a request that is appending', async () => {
    const url = await create(server, SIZE)
    const live = openPatch(url, 0, SIZE, content.subarray(0, 2 * MiB))
    await until(async () => (await server.record(url)).offset > 0)
    expect((await sendPiece(url, other, 3 * MiB, 4 * MiB)).status).toBe(423)
    live.request.end(content.subarray(2 * MiB))
    expect((await live.answer).status).toBe(204)
    expect((await server.ready(url)).sha256).toBe(sha256(content))
  })

  test('few tiny ones may wait, but one that is due or closes a gap is always taken', async () => {
    const url = await create(server, SIZE)
    const statuses = []
    for (const start of [60, 58, 40, 30, 20, 41, 59, 0])
      statuses.push((await sendPiece(url, content, start, start + 1)).status)
    expect(statuses).toEqual([200, 200, 200, 200, 409, 409, 200, 200])
    await send('DELETE', url)
  })

  test.each(['DELETE', 'HEAD'])('one that is still arriving is ended by %s', async (method) => {
    const url = await create(server, null)
    await sendPiece(url, content, 5 * MiB, 6 * MiB)
    const arriving = openPiece(url, content, MiB, 4 * MiB, 3 * MiB - 1)
    await until(() => arriving.request.writableLength === 0)
    await windowOf(url)
    await send(method, url, { 'tus-resumable': '1.0.0' })
    expect([404, 409]).toContain((await arriving.answer).status)
    await send('DELETE', url)
  })

  test('a finished file takes none', async () => {
    const url = await store(server, content)
    await server.ready(url)
    expect((await sendPiece(url, other, 0, 9)).status).toBe(409)
    expect((await server.client().verify(url)).sha256).toBe(sha256(content))
  })
})

test('those of an upload of unknown length count against the quota until they are dropped', async () => {
  const server = await startServer(['--quota', '4M'])
  const url = await create(server, null)
  expect((await sendPiece(url, content, 4 * MiB, 5 * MiB)).json.code).toBe('quota_exceeded')
  expect((await sendPiece(url, content, 2 * MiB, 3 * MiB)).status).toBe(200)
  const createTwo = async () =>
    (await send('POST', `${server.url}/files`, { 'tus-resumable': '1.0.0', 'upload-length': 2 * MiB })).status
  expect(await createTwo()).toBe(507)
  await head(url)
  expect(await createTwo()).toBe(201)
})

test('they go with their upload, after the idle time, and after a kill, which costs no acknowledged byte', async () => {
  const server = await startServer(['--idle-timeout', '2s'])
  const [removed, idle, killed] = [
    await create(server, SIZE),
    await create(server, SIZE),
    await create(server, SIZE),
  ]
  for (const url of [removed, idle]) expect((await sendPiece(url, content, MiB, 2 * MiB)).status).toBe(200)
  await send('DELETE', removed)
  await until(async () => (await staged(server)).length === 0)
  await sendPiece(killed, content, 3 * MiB, 4 * MiB)
  await sendPiece(killed, content, 0, MiB + 1)
  expect((await windowOf(killed, MiB + 1)).offset).toBe(MiB + 1)
  await server.restart()
  expect(await offsetOf(killed)).toBe(MiB + 1)
  expect((await sendPiece(killed, content, MiB + 1, SIZE)).status).toBe(200)
  expect((await server.ready(killed)).sha256).toBe(sha256(content))
  await until(async () => (await staged(server)).length === 0)
})

test('one that trickles for longer than the idle time is kept', async () => {
  const server = await startServer(['--idle-timeout', '2s'])
  const url = await create(server, SIZE)
  const bytes = content.subarray(0, 50)
  const { request, answer } = begin('PATCH', url, {
    ...pieceHeaders(0, bytes),
    'content-length': bytes.length,
  })
  for (const byte of bytes) {
    request.write(Buffer.from([byte]))
    await sleep(100)
  }
  request.end()
  expect((await answer).status).toBe(200)
})

testOnce('one that rots while it waits is never acknowledged', async () => {
  const server = await startServer()
  const url = await create(server, SIZE)
  await sendPiece(url, content, MiB, 2 * MiB)
  await flipByte((await staged(server))[0], 77)
  await sendPiece(url, content, 0, MiB)
  await until(async () => (await windowOf(url)).held.length === 0)
  expect(await offsetOf(url)).toBeLessThanOrEqual(MiB)
  await until(() => server.process.stdout.includes('damaged while it waited'))
})

test("callers divide half of the server's connections, and one who has used their share is told so", async () => {
  const server = await startServer(['--max-connections', '16'], { users: { alice: [], bob: [] } })
  const [alice, bob] = [bearer(server.tokens.alice), bearer(server.tokens.bob)]
  const [hers, his] = [await create(server, SIZE, alice), await create(server, SIZE, bob)]
  const file = await store(server, content, {}, alice)
  expect((await sendPiece(his, content, 5 * MiB, 6 * MiB, bob)).headers['longhaul-connections']).toBe('8')
  for (let index = 1; index <= 8; index++)
    openPiece(hers, content, index * 64 * KiB, (index + 1) * 64 * KiB, 9, alice)
  await until(async () => (await statusOfOneMore(hers, alice)) === 429)
  const range = { ...alice, range: 'bytes=0-9' }
  expect((await send('GET', file, { ...range, 'longhaul-piece': 1 })).json.code).toBe('too_many_connections')
  expect((await send('GET', file, range)).status).toBe(206)
  expect(await sendPiece(his, content, MiB, 2 * MiB, bob)).toMatchObject({
    status: 200,
    headers: { 'longhaul-connections': '4' },
  })
  expect((await server.record(idOf(hers), server.tokens.alice)).offset).toBe(0)
})
