import { expect, test } from 'vitest'
import { watchEvents } from '../../support/events'
import { MiB, noise, sha256, sourceFile } from '../../support/files'
import { bearer, create, head, idOf, openPatch, patch, post, send, store, TUS } from '../../support/http'
import { until } from '../../support/processes'
import { fails, ok, startServer } from '../../support/server'

const users = { alice: [], bob: [], root: ['--scope', 'admin'] }

test("lists, names, events, links and parts hold nothing of another's", async () => {
  const server = await startServer([], { users })
  const { alice, bob, root } = server.tokens
  const [bobs, roots] = [await watchEvents(server, bob), await watchEvents(server, root)]
  const id = idOf(await store(server, noise(9), { filename: 'same' }, bearer(alice)))
  await server.client({ token: alice }).share(id)
  const part = await store(server, noise(9), {}, { ...bearer(alice), 'upload-concat': 'partial' })
  openPatch(await create(server, 99, bearer(alice)), 0, 99, noise(9), bearer(alice))

  expect((await server.get('/files/same', bob)).status).toBe(404)
  expect((await post(server, { ...bearer(bob), 'upload-concat': `final;${part}` })).status).toBe(404)
  expect(await server.files(bob)).toEqual([])
  expect(await server.client({ token: bob }).links()).toEqual([])
  expect(await server.files(root)).toHaveLength(3)

  await until(() => roots.named('transfers').flat().length > 1)
  const own = idOf(await store(server, noise(9), {}, bearer(bob)))
  await until(() => bobs.named('file').length > 0)
  expect(new Set(bobs.named('file').map((file) => file.id))).toEqual(new Set([own]))
  expect(
    bobs
      .named('transfers')
      .flat()
      .filter((transfer) => transfer.id !== own),
  ).toEqual([])
  expect(bobs.named('stats')).toEqual([])
  expect(roots.named('stats')[0].memory).toBeGreaterThan(MiB)

  await server.admin(['token', 'revoke', 'bob'])
  await until(() => bobs.hasEnded)
})

test('a refused request never disturbs a live upload', async () => {
  const server = await startServer([], { users })
  const { alice, bob } = server.tokens
  const content = noise(2 * MiB)
  const url = await create(server, content.length, { ...bearer(alice), 'upload-concat': 'partial' })
  const live = openPatch(url, 0, content.length, content.subarray(0, MiB), bearer(alice))
  await server.reached(MiB, alice)
  for (const headers of [{}, bearer(bob)]) {
    const answers = [
      await head(url, headers),
      await patch(url, MiB, 'x', headers),
      await send('DELETE', url, headers),
      await send('POST', url, { ...TUS, ...headers, 'x-http-method-override': 'DELETE' }),
      await post(server, { ...headers, 'upload-concat': `final;${url}` }),
    ]
    expect(answers.map(({ status }) => status)).toEqual(Array(5).fill(headers.authorization ? 404 : 401))
  }
  live.request.end(content.subarray(MiB))
  expect(await live.answer).toMatchObject({
    status: 204,
    headers: { 'upload-offset': String(content.length) },
  })
})

test("a user's new token resumes their old upload", async () => {
  const server = await startServer([], { users: { alice: [] } })
  const file = await sourceFile(12 * MiB)
  const running = server.startCli(['upload', file.path, '--limit-rate', '2M', '--token', server.tokens.alice])
  await server.reached(MiB, server.tokens.alice)
  await running.kill()
  ok(await server.admin(['token', 'revoke', 'alice']))
  fails(await server.cli(['upload', file.path, '--token', server.tokens.alice]), 1, 'revoked')
  const token = ok(await server.admin(['token', 'create', 'alice'])).stdout
  const { json } = ok(await server.cli(['upload', file.path, '--json'], { env: { LONGHAUL_TOKEN: token } }))
  expect(json.sha256).toEqual(sha256(file.content))
  expect(json.resumedFrom >= MiB).toBe(true)
})

test('quotas count uploads in flight, for the server and for each user, and deleting makes room', async () => {
  const server = await startServer(['--quota', '10M', '--user-quota', '4M'], {
    users: { alice: ['--quota', '8M'], bob: [] },
  })
  const { alice, bob } = server.tokens
  const ask = (token, size) => post(server, { ...bearer(token), 'upload-length': size })
  const refused = (whose) => ({
    status: 507,
    json: { code: 'quota_exceeded', detail: expect.stringContaining(whose) },
  })
  expect(await ask(bob, 4 * MiB + 1)).toMatchObject(refused("owner's"))
  const inFlight = await create(server, 7 * MiB, bearer(alice))
  expect(await ask(bob, 4 * MiB)).toMatchObject(refused("server's"))

  const content = noise(4 * MiB)
  const growing = await create(server, null, bearer(bob))
  await patch(growing, 0, content.subarray(0, MiB), bearer(bob))
  expect(await patch(growing, MiB, content.subarray(MiB), bearer(bob))).toMatchObject(refused("server's"))
  expect((await send('DELETE', inFlight, bearer(alice))).status).toBe(204)
  const offset = Number((await head(growing, bearer(bob))).headers['upload-offset'])
  expect(offset).toBeGreaterThanOrEqual(MiB)
  await patch(growing, offset, content.subarray(offset), { ...bearer(bob), 'upload-length': content.length })
  expect((await server.ready(growing, bob)).sha256).toBe(sha256(content))
})
