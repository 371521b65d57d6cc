import fc from 'fast-check'
import { expect, test } from 'vitest'
import { forEachLimited } from '../../../dist/platform/concurrency.js'
import { planParts } from '../../../dist/storage/cluster/assembly.js'
import { MiB, noise, sha256 } from '../../support/files'
import { create, encodeMetadata, idOf, patch, post, send, store } from '../../support/http'
import { first, httpProxy } from '../../support/http-proxy'
import { until } from '../../support/processes'
import { fails, startServer } from '../../support/server'
import { sharedStorage } from '../../support/shared-storage'
import { tcpProxy } from '../../support/tcp-proxy'

async function proxiedNode() {
  const shared = await sharedStorage()
  const s3 = await httpProxy(new URL(shared.endpoint).port)
  return { shared, s3, server: await startServer([], { shared: { ...shared, endpoint: s3.url } }) }
}

const unfinishedMultiparts = async (shared) => (await shared.s3('ListMultipartUploads')).Uploads ?? []

/** Waits until the bucket holds one file and nothing else of it, and returns that object's SHA-256. */
async function onlyObject(shared) {
  const [Key] = await until(async () => {
    const keys = (await shared.keys()).filter((key) => key !== 'longhaul/format.json')
    return keys.length === 1 && keys[0].startsWith('longhaul/files/') && keys
  })
  expect(await unfinishedMultiparts(shared)).toEqual([])
  return sha256(await (await shared.s3('GetObject', { Key })).Body.transformToByteArray())
}

test('parts are equal, at least 5 MiB, and at most 10,000, for any length', () => {
  const holds = (size) => {
    const parts = planParts(size)
    const step = parts[0].end
    const isEven = parts.every(
      ({ start, end }, index) => start === index * step && end === Math.min(size, start + step),
    )
    return (
      isEven &&
      parts.at(-1).end === size &&
      parts.length <= 10_000 &&
      (parts.length === 1 || step >= 5 * MiB) &&
      step <= 5120 * MiB
    )
  }
  const edges = [1, 80_000 * MiB, 80_000 * MiB + 1, 2 ** 44].map((size) => [size])
  fc.assert(fc.property(fc.integer({ min: 1, max: 2 ** 44 }), holds), { seed: 6, examples: edges })
})

test('uneven PATCHes of unknown length become one object, through equal parts', async () => {
  const { shared, s3, server } = await proxiedNode()
  const content = noise(25 * MiB + 3)
  const url = await create(server, null, {
    'upload-metadata': encodeMetadata({ filename: 'Résumé 写真.mov' }),
  })
  const cuts = [0, 1, 100_000, 3 * MiB, content.length]
  for (const [index, end] of cuts.slice(1).entries())
    await patch(url, cuts[index], content.subarray(cuts[index], end))
  await patch(url, content.length, '', { 'upload-length': content.length })
  expect(await onlyObject(shared)).toBe(sha256(content))
  const parts = s3.seen.filter((seen) => seen.url.includes('partNumber='))
  const sizes = parts.map(({ url, headers }) => [
    /partNumber=(\d+)/.exec(url)[1],
    headers['x-amz-copy-source'] ? 'copy' : Number(headers['content-length']),
  ])
  expect(Object.fromEntries(sizes)).toEqual({ 1: 8 * MiB, 2: 'copy', 3: 'copy', 4: 'copy' })
  expect((await server.record(url)).name).toBe('Résumé 写真.mov')

  s3.seen.length = 0
  expect((await send('GET', url, { range: 'bytes=9000000-9000009' })).body).toEqual(
    content.subarray(9_000_000, 9_000_010),
  )
  expect(s3.seen.map(({ headers }) => headers.range).filter(Boolean)).toEqual(['bytes=9000000-9000009'])
})

test('an upload that turns out empty becomes an empty object', async () => {
  const server = await startServer()
  await patch(await create(server, null), 0, '', { 'upload-length': 0 })
  expect(await onlyObject(server.shared)).toBe(sha256(''))
})

const isCompletion = ({ method, url }) => method === 'POST' && url.includes('uploadId=')

test.each([
  [
    'between parts',
    { inject: ({ url }) => url.includes('partNumber=3') && [500] },
    ({ url }) => url.includes('partNumber=3'),
  ],
  ['before completion', { inject: (request) => isCompletion(request) && [500] }, isCompletion],
  ['during completion', { dropReply: isCompletion }, isCompletion],
])('a crash %s is made good by the next node', async (_when, rules, isMoment) => {
  const { shared, s3, server } = await proxiedNode()
  Object.assign(s3.rules, rules)
  const content = noise(17 * MiB)
  const url = await store(server, content)
  await until(() => s3.seen.some((seen) => isMoment(seen) && seen.status))
  await server.kill()
  const next = await startServer([], { shared })
  expect(sha256((await send('GET', `${next.url}/files/${idOf(url)}`)).body)).toBe(sha256(content))
  expect(await onlyObject(shared)).toBe(sha256(content))
})

test('a wrong object never replaces the segments', async () => {
  const { shared, s3, server } = await proxiedNode()
  s3.rules.inject = first(Number.POSITIVE_INFINITY, ({ url }) => url.includes('files'), [500])
  const content = noise(MiB)
  await server.ready(await store(server, content))
  const [{ stem }] = await shared.sql('SELECT stem FROM longhaul_uploads')
  await shared.s3('PutObject', { Key: `longhaul/files/${stem}`, Body: noise(MiB, 2) })
  s3.rules.inject = undefined
  expect(await onlyObject(shared)).toBe(sha256(content))
})

test('deleting a file deletes its objects, and a lost object is reported as damage', async () => {
  const server = await startServer()
  const [gone, lost] = [await create(server, 2 * MiB), await store(server, noise(MiB))]
  await patch(gone, 0, noise(MiB))
  await server.client().remove(gone)
  await onlyObject(server.shared)
  await server.shared.s3('DeleteObject', { Key: (await server.shared.keys('longhaul/files/'))[0] })
  fails(await server.cli(['download', lost]), 3, 'damaged')
})

test('abandoned segments and multipart uploads go, past the first page of a listing, and nothing else does', {
  timeout: 240_000,
}, async () => {
  const server = await startServer()
  const { shared } = server
  const content = noise(2000)
  const url = await create(server, content.length)
  await patch(url, 0, content.subarray(0, 1000))
  await shared.s3('PutObject', { Key: 'theirs', Body: 'x' })
  await shared.s3('CreateMultipartUpload', { Key: 'theirs' })
  await forEachLimited(Array(1010).keys(), 16, async (index) => {
    await shared.s3('PutObject', { Key: `longhaul/segments/orphan/${index}`, Body: 'x' })
    await shared.s3('CreateMultipartUpload', { Key: `longhaul/files/orphan${index}` })
  })
  await server.restart()
  await until(async () => (await shared.keys('longhaul/segments/orphan')).length === 0, 100_000)
  await until(async () => (await unfinishedMultiparts(shared)).length === 1, 100_000)
  expect(await shared.keys('theirs')).toEqual(['theirs'])
  expect((await unfinishedMultiparts(shared)).map(({ Key }) => Key)).toEqual(['theirs'])
  await patch(url, 1000, content.subarray(1000))
  expect((await server.ready(url)).sha256).toBe(sha256(content))
})

test('uploads that compete for memory still make large segments', async () => {
  const { s3, server } = await proxiedNode()
  const content = noise(24 * MiB)
  await Promise.all(Array.from({ length: 12 }, () => store(server, content)))
  const segments = s3.seen.filter(({ method, url }) => method === 'PUT' && url.includes('/segments/'))
  expect((12 * content.length) / segments.length).toBeGreaterThan(MiB)
})

test('a file can be deleted while its verification waits on a silent S3', async () => {
  const shared = await sharedStorage()
  const link = await tcpProxy(Number(new URL(shared.endpoint).port))
  const server = await startServer([], { shared: { ...shared, endpoint: link.url } })
  const part = await store(server, noise(MiB), {}, { 'upload-concat': 'partial' })
  link.rules.down.stallAfter = 100_000
  const { headers } = await post(server, { 'upload-concat': `final;${part}` })
  await until(() => link.counts.stalls === 1)
  const reads = []
  link.rules.tap = (_link, _direction, chunk) =>
    reads.push(String(chunk).startsWith('GET') && String(chunk).includes('range:'))
  expect((await send('DELETE', headers.location)).status).toBe(204)
  // Had it waited for the silent read to time out, that would have been made again.
  expect(reads).not.toContain(true)
})

const failure = (status, code) => [
  status,
  { 'content-type': 'application/xml' },
  `<Error><Code>${code}</Code></Error>`,
]

async function deleteWithVersions(shared, url) {
  await onlyObject(shared)
  await send('DELETE', url)
  await until(async () => {
    const { Versions, DeleteMarkers = [] } = await shared.s3('ListObjectVersions')
    return [...Versions, ...DeleteMarkers].length === 1
  })
}

test('in a versioned bucket, versions are deleted too', async () => {
  const shared = await sharedStorage()
  await shared.s3('PutBucketVersioning', { VersioningConfiguration: { Status: 'Enabled' } })
  const server = await startServer([], { shared })
  await server.restart()
  const url = await store(server, noise(17 * MiB))
  await deleteWithVersions(shared, url)
})

test.each([
  ['ExpiredToken', 400, ({ url }) => url.includes('versions')],
  ['RequestTimeTooSkewed', 403, ({ method }) => method === 'DELETE'],
])('after one %s, versions are still deleted', async (code, status, matches) => {
  const { shared, s3, server } = await proxiedNode()
  await shared.s3('PutBucketVersioning', { VersioningConfiguration: { Status: 'Enabled' } })
  s3.rules.inject = first(1, matches, failure(status, code))
  const url = await store(server, noise(9 * MiB))
  await deleteWithVersions(shared, url)
  expect(s3.seen.filter((request) => request.status === status)).toHaveLength(1)
})

test('a service without UploadPartCopy or versions still assembles and deletes', async () => {
  const { shared, s3, server } = await proxiedNode()
  s3.rules.inject = ({ headers, url }) =>
    (headers['x-amz-copy-source'] || url.includes('versions')) && failure(501, 'NotImplemented')
  await server.restart()
  const content = noise(17 * MiB)
  await store(server, content)
  expect(await onlyObject(shared)).toBe(sha256(content))
  expect(s3.seen.some(({ headers }) => headers['x-amz-copy-source'])).toBe(true)
})

test("MinIO's word for a full disk is 507, and the node still starts", async () => {
  const { s3, server } = await proxiedNode()
  s3.rules.inject = ({ method }) => method === 'PUT' && failure(507, 'XMinioStorageFull')
  await server.restart()
  expect((await patch(await create(server, MiB), 0, noise(MiB))).json.code).toBe('storage_full')
})

test('a node that is told to slow down at its start does, and starts', async () => {
  const { s3, server } = await proxiedNode()
  const busyUntil = {}
  s3.rules.inject = ({ method }) => {
    if (method !== 'PUT') return undefined
    busyUntil.time ??= Date.now() + 1200
    return Date.now() < busyUntil.time && failure(429, 'TooManyRequests')
  }
  await server.restart()
  expect(s3.seen.filter(({ status }) => status === 429).length).toBeLessThan(5)
})

test.each([
  ['altered', (size) => Buffer.alloc(size)],
  ['cut short', () => Buffer.alloc(10)],
  ['missing', undefined],
])('a file with a segment that is %s becomes failed', async (_name, replacement) => {
  const shared = await sharedStorage()
  const server = await startServer([], { shared })
  const content = noise(9 * MiB)
  const url = await create(server, content.length)
  await patch(url, 0, content.subarray(0, 8 * MiB))
  const [Key] = await shared.keys('longhaul/segments/')
  await (replacement
    ? shared.s3('PutObject', { Key, Body: replacement(8 * MiB) })
    : shared.s3('DeleteObject', { Key }))
  await patch(url, 8 * MiB, content.subarray(8 * MiB))
  await until(async () => (await server.record(url)).state === 'failed')
  expect((await send('GET', url)).json.code).toBe('upload_damaged')
})
