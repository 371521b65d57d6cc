import { createHash } from 'node:crypto'
import { crc32 } from 'node:zlib'
import { describe, expect, test } from 'vitest'
import { MiB, noise, sha256 } from '../../support/files'
import { BYTES, begin, create, head, idOf, offsetOf, openPatch, patch, send } from '../../support/http'
import { until } from '../../support/processes'
import { sharedServer } from '../../support/server'

const server = sharedServer()
const content = noise(3 * MiB + 100)
const packed = (...pieces) =>
  Buffer.from(pieces.map((piece) => crc32(piece).toString(16).padStart(8, '0')).join(''), 'hex')
const field = (algorithm, bytes) =>
  `${algorithm} ${(algorithm === 'crc32' ? packed(bytes) : createHash(algorithm).update(bytes).digest()).toString('base64')}`
const block = (index, length = MiB) => content.subarray(index * MiB, index * MiB + length)
const sums = (...pieces) => ({ 'longhaul-block-checksums': packed(...pieces).toString('base64') })

function withTrailer(url, body, trailer, headers = { trailer: 'Upload-Checksum' }) {
  const { request, answer } = begin('PATCH', url, { ...BYTES, 'upload-offset': 0, ...headers })
  request.write(body)
  if (trailer) request.addTrailers({ 'upload-checksum': trailer })
  request.end()
  return answer
}

describe.each(['sha1', 'sha256', 'md5', 'crc32'])('Upload-Checksum with %s', (algorithm) => {
  test('a mismatch is 460 and discards the request; a match is kept', async () => {
    const url = await create(server, content.length)
    await patch(url, 0, content.subarray(0, 10))
    const rest = content.subarray(10)
    expect(
      (await patch(url, 10, noise(rest.length, 2), { 'upload-checksum': field(algorithm, rest) })).status,
    ).toBe(460)
    expect(await offsetOf(url)).toBe(10)
    expect((await patch(url, 10, rest, { 'upload-checksum': field(algorithm, rest) })).status).toBe(204)
    expect((await server.ready(url)).sha256).toBe(sha256(content))
  })

  test('it may come as a trailer', async () => {
    const url = await create(server, content.length)
    expect((await withTrailer(url, content, field(algorithm, Buffer.from('other')))).status).toBe(460)
    expect(await offsetOf(url)).toBe(0)
    expect((await withTrailer(url, content, field(algorithm, content))).status).toBe(204)
  })
})

test('an unknown algorithm, a missing trailer and an unannounced one are 400, and keep nothing', async () => {
  const url = await create(server, 3)
  for (const checksum of ['sha3 AAAA', 'SHA1 AAAA', 'sha1']) {
    expect((await patch(url, 0, 'abc', { 'upload-checksum': checksum })).status).toBe(400)
  }
  expect((await withTrailer(url, 'abc', 'sha3 AAAA')).status).toBe(400)
  expect((await withTrailer(url, 'abc', undefined)).status).toBe(400)
  expect((await withTrailer(url, 'abc', field('sha1', Buffer.from('abc')), {})).status).toBe(400)
  expect(await offsetOf(url)).toBe(0)
})

test('a checksummed request that breaks off keeps nothing, however much had come', async () => {
  const large = noise(40 * MiB)
  const url = await create(server, large.length)
  const { request } = openPatch(url, 0, large.length, '', { 'upload-checksum': field('sha1', large) })
  await new Promise((resolve) => request.write(large.subarray(0, 39 * MiB), resolve))
  expect(await offsetOf(url)).toBe(0)
})

test('a small file that fails its checksum is not created', async () => {
  const before = (await server.files()).length
  const headers = { ...BYTES, 'upload-length': 3, 'upload-checksum': field('md5', Buffer.from('abd')) }
  expect((await send('POST', `${server.url}/files`, headers, 'abc')).status).toBe(460)
  expect(await server.files()).toHaveLength(before)
})

describe('block checksums', () => {
  const all = sums(block(0), block(1), block(2), block(3))

  test('the blocks before a damaged one are kept, and it is not', async () => {
    const url = await create(server, content.length)
    const damaged = Buffer.from(content)
    damaged[2 * MiB + 5] ^= 1
    const { status, json } = await patch(url, 0, damaged, all)
    expect(status).toBe(460)
    expect(json.detail).toEqual(expect.stringContaining('Block 2'))
    expect(await offsetOf(url)).toBe(2 * MiB)
    await patch(url, 2 * MiB, content.subarray(2 * MiB), sums(block(2), block(3)))
    expect((await server.ready(url)).sha256).toBe(sha256(content))
  })

  test('a cut keeps the whole blocks, and no unchecked byte', async () => {
    const url = await create(server, content.length)
    openPatch(url, 0, content.length, content.subarray(0, 1.5 * MiB), all)
    await until(async () => (await server.record(url)).offset > 0)
    expect(await offsetOf(url)).toBe(MiB)
  })

  test('requests smaller than a block carry its running checksum', async () => {
    const url = await create(server, content.length)
    await patch(url, 0, block(0, 1000), sums(block(0, 1000)))
    expect((await head(url)).headers['longhaul-tail-checksum']).toBe(
      packed(block(0, 1000)).toString('base64'),
    )
    expect(
      (await patch(url, 1000, content.subarray(1000, MiB + 50), sums(block(0), block(1, 50)))).status,
    ).toBe(204)
  })

  test('the list can be read in ranges, and has the last block once the file is whole', async () => {
    const url = await create(server, content.length)
    const list = (headers = {}) => send('GET', `${server.url}/api/files/${idOf(url)}/blocks`, headers)
    await patch(url, 0, content.subarray(0, 2.5 * MiB))
    expect((await list()).body).toEqual(packed(block(0), block(1)))
    await patch(url, 2.5 * MiB, content.subarray(2.5 * MiB))
    const whole = packed(block(0), block(1), block(2), block(3))
    expect((await list()).body).toEqual(whole)
    expect(await list({ range: 'bytes=6-14' })).toMatchObject({ status: 206, body: whole.subarray(6, 15) })
  })
})
