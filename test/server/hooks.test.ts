import { createHmac } from 'node:crypto'
import { text } from 'node:stream/consumers'
import { expect, test } from 'vitest'
import { MiB, noise, sha256, sha256OfFile, sourceFile } from '../support/files'
import { bearer, create, encodeMetadata, idOf, listen, patch, post, send, store } from '../support/http'
import { until } from '../support/processes'
import { ok, startServer } from '../support/server'

/** `answer` returns `[status, body]`, or nothing for a plain 200. */
async function hooked(answer = (_hook) => undefined, args = []) {
  const hooks = []
  const receiver = await listen(async (request, response) => {
    const body = await text(request)
    const hook = { ...JSON.parse(body), body, headers: request.headers }
    const [status, reply] = answer(hook) ?? [200]
    hooks.push({ ...hook, status })
    response.writeHead(status).end(reply && JSON.stringify(reply))
  })
  const server = await startServer(['--hooks-http', receiver.url, ...args])
  const ofType = (type) => hooks.filter(({ Type }) => Type === type)
  return {
    server,
    ofType,
    delivered: (type) => until(() => ofType(type).find(({ status }) => status === 200)),
  }
}

test("an upload's life is reported in tusd's shape, signed, and the finished file is where it says", async () => {
  const { server, delivered } = await hooked(undefined, ['--token', 'sesame'])
  const content = noise(2 * MiB)
  const url = await store(server, content, { filename: 'é.bin' }, bearer('sesame'))
  const [before, after] = [await delivered('pre-create'), await delivered('post-finish')]
  expect(await (await server.get('/metrics', 'sesame')).text()).toContain(
    'longhaul_hook_deliveries_total{type="pre-create",outcome="delivered"} 1',
  )
  const upload = {
    Size: content.length,
    SizeIsDeferred: false,
    MetaData: { filename: 'é.bin' },
    IsPartial: false,
    IsFinal: false,
    PartialUploads: null,
  }
  expect(before.Event).toMatchObject({
    Upload: { ...upload, ID: '', Offset: 0, Storage: null },
    HTTPRequest: {
      Method: 'POST',
      URI: '/files',
      RemoteAddr: expect.stringMatching(/^127.0.0.1:\d+$/),
      Header: { Authorization: ['Bearer sesame'] },
    },
  })
  expect(after.Event.Upload).toMatchObject({
    ...upload,
    ID: idOf(url),
    Offset: content.length,
    SHA256: sha256(content),
    Owner: 'admin',
  })
  expect(after.body).not.toContain('sesame')
  const { Type, Path, Key } = after.Event.Upload.Storage
  const found = server.shared
    ? sha256(await (await server.shared.s3('GetObject', { Key })).Body.transformToByteArray())
    : await sha256OfFile(Path)
  expect(Type).toEqual(server.shared ? 's3store' : 'filestore')
  expect(found).toEqual(sha256(content))

  await send('DELETE', url, bearer('sesame'))
  const last = await delivered('post-terminate')
  expect(last.Event.Upload.ID).toBe(idOf(url))
  const key = Buffer.from(ok(await server.admin(['hooks-secret'])).stdout.slice('whsec_'.length), 'base64')
  for (const { headers, body } of [before, after, last]) {
    const signed = `${headers['webhook-id']}.${headers['webhook-timestamp']}.${body}`
    expect(headers['webhook-signature']).toBe(
      `v1,${createHmac('sha256', key).update(signed).digest('base64')}`,
    )
  }
})

test('pre-create may refuse or rename, on every way in, and a broken receiver lets nothing through', async () => {
  const replies = {
    refused: [
      200,
      {
        RejectUpload: true,
        HTTPResponse: { StatusCode: 402, Body: 'Pay first.', Header: { 'X-Why': 'money' } },
      },
    ],
    renamed: [200, { ChangeFileInfo: { MetaData: { filename: 'better' } } }],
    unusual: [200, { RejectUpload: true, HTTPResponse: { StatusCode: 499 } }],
    broken: [500],
  }
  const { server } = await hooked(({ Type, Event }) =>
    Type === 'pre-create' ? replies[Event.Upload.MetaData.filename] : undefined,
  )
  const ask = (filename) =>
    post(server, { 'upload-length': 9, 'upload-metadata': encodeMetadata({ filename }) })
  for (const answer of [await ask('refused'), await send('PUT', `${server.url}/files/refused`, {}, 'x')]) {
    expect(answer).toMatchObject({ status: 402, text: 'Pay first.', headers: { 'x-why': 'money' } })
  }
  expect((await ask('unusual')).json).toMatchObject({ status: 499, title: 'Refused' })
  await expect(server.client().upload(['x'], { name: 'refused' })).rejects.toThrow('Pay first.')
  expect((await ask('broken')).status).toBe(503)
  expect((await ask('renamed')).status).toBe(201)
  expect((await server.files()).map(({ name }) => name)).toEqual(['better'])
})

test('post-finish is retried under one id, across a crash', async () => {
  let isDown = true
  const { server, ofType, delivered } = await hooked(({ Type }) =>
    isDown && Type === 'post-finish' ? [503] : undefined,
  )
  await store(server, noise(MiB))
  await until(() => ofType('post-finish').length >= 2)
  await server.kill()
  isDown = false
  await server.start()
  await delivered('post-finish')
  expect(new Set(ofType('post-finish').map(({ headers }) => headers['webhook-id'])).size).toBe(1)
})

test('post-finish comes once, and only for a verified file', async () => {
  const { server, ofType, delivered } = await hooked()
  const wrong = await create(server, 9, { 'upload-metadata': encodeMetadata({ sha256: sha256('other') }) })
  await patch(wrong, 0, noise(9))
  await until(async () => (await server.record(wrong)).state === 'failed')
  await store(server, noise(9), {}, { 'upload-concat': 'partial' })
  const right = await store(server, noise(9))
  await delivered('post-finish')
  await patch(right, 9, '')
  await send('DELETE', wrong)
  await delivered('post-terminate')
  expect(ofType('post-finish').map(({ Event }) => Event.Upload.ID)).toEqual([idOf(right)])
})

test("a receiver's answer is read in any letter case, as tusd reads it", async () => {
  const refusal = { rejectUpload: true, httpResponse: { statusCode: 402, body: 'Pay first' } }
  const { server } = await hooked(() => [200, refusal])
  expect(await post(server, { 'upload-length': 1 })).toMatchObject({
    status: 402,
    text: 'Pay first',
  })
})

test('a declared SHA-256 holds when a receiver replaces the metadata', async () => {
  const { server } = await hooked(() => [200, { changefileinfo: { metadata: { filename: 'new' } } }])
  const url = await create(server, 1, { 'upload-metadata': encodeMetadata({ sha256: sha256('y') }) })
  expect((await patch(url, 0, 'x')).status).toBe(422)
  expect(await server.record(url)).toMatchObject({ name: 'new', state: 'failed' })
})

test("a receiver may redirect, insist on a name and read the query, and is never sent a link's secret later", async () => {
  const hooks = []
  const receiver = await listen(async (request, response) => {
    const hook = JSON.parse(await text(request))
    if (request.url === '/') return response.writeHead(307, { location: '/moved' }).end()
    hooks.push(hook)
    response.end(JSON.stringify({ RejectUpload: !hook.Event.Upload.MetaData.filename }))
  })
  const server = await startServer(['--hooks-http', receiver.url])
  await server.client().upload((await sourceFile(4 * MiB)).path, { connections: 2, chunkSize: MiB })
  const { url } = await server.client().invite()
  const headers = { 'x-original-uri': new URL(url).pathname }
  expect((await send('PUT', `${url}/files/sent?job=7`, headers, 'x')).status).toBe(201)
  const sent = await until(() =>
    hooks.find(({ Type, Event }) => Type === 'post-finish' && Event.Upload.Size === 1),
  )
  expect(sent.Event.HTTPRequest.URI).toBe('/files/sent?job=7')
  expect(JSON.stringify(sent)).not.toContain(url.slice(-32))
})
