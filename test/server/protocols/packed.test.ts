/** Packed bodies and chunk lists, made by hand as docs/http-api.md describes them. */
import { createHash } from 'node:crypto'
import { brotliCompressSync, crc32 } from 'node:zlib'
import { expect, test } from 'vitest'
import { KiB, MiB, noise, sha256 } from '../../support/files'
import { bearer, create, idOf, offsetOf, send, store, TUS } from '../../support/http'
import { sharedServer } from '../../support/server'
import { BATCH, batchOf } from '../../support/trees'

const server = sharedServer([], { users: { alice: [], bob: [] } })
const alice = () => bearer(server.tokens.alice)

function frame(kind, length, value = 0, payload = '') {
  const head = Buffer.alloc(15)
  head.writeUInt8(kind)
  head.writeUInt32BE(length, 1)
  head.writeUIntBE(value, 5, 6)
  head.writeUInt32BE(crc32(head.subarray(0, 11)), 11)
  return Buffer.concat([head, Buffer.from(payload)])
}
const brotli = (bytes, length = bytes.length) => {
  const payload = brotliCompressSync(bytes, { params: { 1: 1 } })
  return frame(1, length, payload.length, payload)
}

/** Sends `frames` for an upload that is to hold `content`, of one block at most. */
async function sendPacked(content, frames, more = {}, caller = alice(), root = server.url) {
  const url = await create({ url: root }, content.length, caller)
  const sum = Buffer.alloc(4)
  sum.writeUInt32BE(crc32(content))
  const headers = {
    ...TUS,
    ...caller,
    'content-type': 'application/vnd.longhaul.packed',
    'upload-offset': 0,
    'longhaul-packed': content.length,
    'longhaul-block-checksums': sum.toString('base64'),
    ...more,
  }
  const answer = await send('PATCH', url, headers, Buffer.concat(frames))
  return { ...answer, url, offset: await offsetOf(url, caller) }
}

const stored = async (content, metadata = {}) =>
  (await server.ready(await store(server, content, metadata, alice()), server.tokens.alice)).id

test('each kind of frame stands for its bytes', async () => {
  const base = noise(1000)
  const content = Buffer.concat([
    Buffer.from('abc'),
    Buffer.alloc(500, 'x'),
    Buffer.alloc(70),
    base.subarray(10, 30),
  ])
  const frames = [frame(0, 3, 0, 'abc'), brotli(Buffer.alloc(500, 'x')), frame(2, 70), frame(3, 20, 10)]
  const { status, url } = await sendPacked(content, frames, { 'longhaul-base': await stored(base) })
  expect(status).toBe(204)
  expect((await server.ready(url, server.tokens.alice)).sha256).toBe(sha256(content))
})

test.each([
  ['a bomb', [brotli(Buffer.alloc(64 * MiB), 512 * KiB), frame(2, 512 * KiB)]],
  ['a compressed frame past the cap', [brotli(Buffer.alloc(MiB))]],
  ['more than it says', [frame(2, 2 ** 32 - 1)]],
  ['less than it says', [frame(2, 9)]],
  ['an unknown kind', [frame(9, MiB)]],
  ['half a frame', [frame(0, MiB, 0, '\0')]],
  ['a copy without a base', [frame(3, MiB)]],
  ['noise', [noise(999)]],
])('%s is refused, and nothing of it kept', async (_, frames) => {
  expect(await sendPacked(Buffer.alloc(MiB), frames)).toMatchObject({ status: 460, offset: 0 })
})

test('a packed body needs its checksums, and a batch cannot expand past its limit', async () => {
  expect((await sendPacked(Buffer.alloc(9), [frame(2, 9)], { 'longhaul-block-checksums': '' })).status).toBe(
    400,
  )
  const headers = { ...BATCH, ...alice(), 'longhaul-packed': 9 * MiB }
  expect((await send('POST', `${server.url}/api/batches`, headers, frame(2, 9 * MiB))).status).toBe(413)
})

test('a file that the caller may not read is answered like one that is not there, whatever names it', async () => {
  const secret = noise(200 * KiB, 'secret')
  const id = await stored(secret, { filename: 'secret' })
  const writer = (await server.admin(['token', 'create', 'alice', '--scope', 'write'])).stdout.trim()
  const { url: invitation } = (await send('POST', `${server.url}/api/invites`, alice())).json
  const guests = await store({ url: invitation }, secret)
  await server.ready(guests, server.tokens.alice)
  const offer = async (caller, root, content) => {
    const body = batchOf([['copy', '', { size: content.length, sha256: sha256(content), held: true }]])
    return (await send('POST', `${root}/api/batches`, { ...BATCH, ...caller }, body)).json
  }
  const copy = async (caller, root, base) => {
    const { status, text, offset } = await sendPacked(
      secret,
      [frame(3, secret.length)],
      { 'longhaul-base': base },
      caller,
      root,
    )
    return { status, text, offset }
  }
  for (const [caller, root] of [
    [bearer(server.tokens.bob), server.url],
    [bearer(writer), server.url],
    [{}, invitation],
  ]) {
    const absent = await copy(caller, root, '0'.repeat(32))
    expect(absent).toMatchObject({ status: 409, offset: 0 })
    for (const base of [id, idOf(guests)]) expect(await copy(caller, root, base)).toEqual(absent)
    expect(await offer(caller, root, secret)).toEqual(await offer(caller, root, noise(200 * KiB, 'absent')))
  }
  const query = JSON.stringify({
    name: 'secret',
    size: secret.length,
    samples: [crc32(secret)],
    sha256: sha256(secret),
  })
  const ask = async (caller) => (await send('POST', `${server.url}/api/bases`, caller, query)).json
  expect(await ask(bearer(server.tokens.bob))).toEqual({ mayHaveTwin: false })
  expect(await ask(alice())).toMatchObject({ mayHaveTwin: true, twin: expect.any(String), version: { id } })
  expect((await copy(alice(), server.url, id)).status).toBe(204)
})

test('chunks are cut by the documented rule', async () => {
  const content = Buffer.concat([noise(300 * KiB, 'chunks'), Buffer.alloc(40 * KiB, 7)])
  const id = await stored(content)
  const digest = (bytes) => createHash('sha256').update(bytes).digest()
  const gear = Array.from({ length: 256 }, (_, byte) => digest(Buffer.of(byte)).readUInt32BE())
  const expected = []
  for (let start = 5, end = start; start < content.length; start = end) {
    end = Math.min(content.length, start + 2048)
    for (let hash = 0; end < Math.min(content.length, start + 4 * 4096); ) {
      hash = (2 * hash + gear[content[end++]]) % 2 ** 32
      if (hash < 2 ** 32 / 2048) break
    }
    expected.push(
      (end - start).toString(16).padStart(8, '0') +
        digest(content.subarray(start, end)).toString('hex', 0, 16),
    )
  }
  const list = (query) => send('GET', `${server.url}/api/files/${id}/chunks?${query}`, alice())
  let listed = ''
  for (let from = 5; from < content.length; ) {
    const { body } = await list(`from=${from}&grain=4096`)
    for (let at = 0; at < body.length; at += 20) from += body.readUInt32BE(at)
    listed += body.toString('hex')
  }
  expect(listed).toBe(expected.join(''))
  for (const grain of [0, 512, 5000, 2 ** 23]) expect((await list(`grain=${grain}`)).status).toBe(400)
})
