import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { expect, test } from 'vitest'
import { startBalancer } from '../../../dist/devtools/nginx.js'
import { startPostgres } from '../../../dist/devtools/postgres.js'
import { watchEvents } from '../../support/events'
import { MiB, noise, sha256, sha256OfFile, sourceFile } from '../../support/files'
import { bearer, create, idOf, offsetOf, openPatch, patch, send, store } from '../../support/http'
import { first, httpProxy } from '../../support/http-proxy'
import { sandbox } from '../../support/peers'
import { sendPiece, windowOf } from '../../support/pieces'
import { freePort, needs, until } from '../../support/processes'
import { ok, startServer } from '../../support/server'
import { sharedStorage } from '../../support/shared-storage'

async function twoNodes(args = [], storage = undefined) {
  const shared = storage ?? (await sharedStorage())
  return Promise.all([startServer(args, { shared }), startServer(args, { shared })])
}

const on = (node, url) => `${node.url}/files/${idOf(url)}`

test("one upload's pieces may reach any node, and outlive none that holds it", async () => {
  const [a, b] = await twoNodes()
  const content = noise(5 * MiB)
  const url = await create(a, content.length)
  const put = async (node, start, end, bytes = content) =>
    (await sendPiece(on(node, url), bytes, start * MiB, end * MiB)).status
  expect(await put(a, 3, 4)).toBe(200)
  expect(await put(b, 3, 4, noise(5 * MiB, 2))).toBe(409)
  const racing = await Promise.all([a, b, a, b].map((node) => put(node, 1, 2)))
  expect(racing.filter((status) => status === 200)).toHaveLength(1)
  expect(await put(b, 0, 1)).toBe(200)
  expect(await windowOf(on(b, url), 2 * MiB)).toEqual({
    offset: 2 * MiB,
    held: [{ start: 3 * MiB, end: 4 * MiB }],
  })
  await a.kill()
  await until(async () => (await windowOf(on(b, url))).held.length === 0)
  expect(await put(b, 2, 5)).toBe(200)
  expect((await b.ready(url)).sha256).toBe(sha256(content))
  await until(async () => (await b.shared.keys('longhaul/segments/')).length === 0)
})

test('behind round-robin, transfers finish identical while nodes die and freeze and the database crashes', {
  timeout: 240_000,
}, async (context) => {
  needs(context, 'nginx')
  const postgres = await startPostgres(sandbox(), await freePort())
  const [a, b] = await twoNodes([], await sharedStorage(postgres.url))
  const port = await freePort()
  await startBalancer(sandbox(), port, [a.port, b.port])
  const flags = ['--server', `127.0.0.1:${port}`, '--stall-timeout', '1s', '--limit-rate', '6M', '--json']
  const [up, split, down] = await Promise.all(
    [1, 2, 3].map((seed) => sourceFile((seed === 1 ? 160 : 96) * MiB + seed, { seed, name: `${seed}.bin` })),
  )
  const stored = await a.client().upload(down.path)
  const transfers = [
    a.startCli(['upload', up.path, ...flags]),
    a.startCli(['upload', split.path, '--connections', '3', ...flags]),
    a.startCli(['download', stored.id, '-o', 'copy', ...flags]),
  ]
  let reached = 0
  const movesOn = async (witness) => {
    const offset = async () => (await witness.files())?.find(({ name }) => name === up.name)?.offset
    const before = await until(offset)
    expect(before).toBeGreaterThanOrEqual(reached)
    reached = await until(async () => (await offset()) > before + MiB && offset())
  }
  /** Or a slow machine would finish the transfers while a node is starting. */
  const heldBack = async (work) => {
    for (const { child } of transfers) child.kill('SIGSTOP')
    await work()
    for (const { child } of transfers) child.kill('SIGCONT')
  }
  await movesOn(a)
  for (const [node, other] of [
    [a, b],
    [b, a],
  ]) {
    await node.kill()
    await movesOn(other)
    await heldBack(() => node.start())
    // For longer than the stall timeout. Which requests meet the frozen node is chance, so the tests below settle that.
    node.process.child.kill('SIGSTOP')
    await sleep(2000)
    node.process.child.kill('SIGCONT')
    await movesOn(other)
  }
  expect(transfers[0].code).toBeUndefined()
  await postgres.crash()
  await postgres.start()
  await movesOn(a)

  for (const [index, file] of [up, split, down].entries()) {
    expect(ok(await transfers[index].done).json).toMatchObject({ sha256: file.sha256, verified: true })
  }
  expect(await sha256OfFile(join(a.home, 'copy'))).toBe(down.sha256)
  for (const file of [up, split])
    expect(sha256((await send('GET', `${b.url}/files/${file.name}`)).body)).toBe(file.sha256)
  expect((await b.files()).map(({ name }) => name)).toEqual(['1.bin', '2.bin', '3.bin'])
})

test('a node that was frozen cannot write once another has taken over', async () => {
  const [a, b] = await twoNodes()
  const content = noise(6 * MiB)
  const url = await create(a, content.length)
  const stale = openPatch(url, 0, content.length, content.subarray(0, MiB))
  await a.reached(MiB)
  a.process.child.kill('SIGSTOP')
  stale.request.end(noise(5 * MiB, 2))
  expect(await offsetOf(on(b, url))).toBe(MiB)
  expect((await patch(on(b, url), MiB, content.subarray(MiB, 3 * MiB))).status).toBe(204)
  a.process.child.kill('SIGCONT')
  expect((await stale.answer).status).toBe(423)
  expect((await patch(url, 3 * MiB, content.subarray(3 * MiB))).status).toBe(204)
  expect((await b.ready(url)).sha256).toBe(sha256(content))
  expect(sha256((await send('GET', url)).body)).toBe(sha256(content))
})

test('a live node hands over with everything that it has received', async () => {
  const [a, b] = await twoNodes()
  const url = await create(a, 4 * MiB)
  const dead = openPatch(url, 0, 4 * MiB, noise(MiB))
  await until(async () => (await a.received()) === MiB)
  expect(await offsetOf(on(b, url))).toBe(MiB)
  expect((await dead.answer).status).toBe(423)
})

test('a file that a dead node had not verified is finished by another', async () => {
  const shared = await sharedStorage()
  const s3 = await httpProxy(new URL(shared.endpoint).port)
  const [a, b] = await Promise.all([
    startServer([], { shared: { ...shared, endpoint: s3.url } }),
    startServer([], { shared }),
  ])
  const content = noise(2 * MiB)
  const url = await create(b, content.length)
  await patch(url, 0, content.subarray(0, MiB))
  await b.kill()
  s3.rules.inject = first(Number.POSITIVE_INFINITY, ({ method }) => method === 'GET', [500])
  await patch(on(a, url), MiB, content.subarray(MiB))
  expect((await a.record(url)).state).toBe('verifying')
  await a.kill()
  await b.start()
  expect((await b.ready(url)).sha256).toBe(sha256(content))
})

test('tokens, links, events and following work across nodes', async () => {
  const [a, b] = await twoNodes()
  const token = ok(await a.admin(['token', 'create', 'alice'])).stdout.trim()
  const watching = await watchEvents(b, token)
  const content = noise(5 * MiB)
  const url = await create(a, content.length, bearer(token))
  const sending = openPatch(url, 0, content.length, content.subarray(0, 2 * MiB), bearer(token))
  const { url: link } = await a.client({ token }).share(idOf(url))
  const following = b.client().createReadStream(link.replace(a.url, b.url)).toArray()
  await until(() =>
    watching
      .named('transfers')
      .flat()
      .some(({ id, direction }) => id === idOf(url) && direction === 'upload'),
  )
  sending.request.end(content.subarray(2 * MiB))
  expect(sha256(Buffer.concat(await following))).toBe(sha256(content))

  const wordy = idOf(await store(a, noise(9), { note: 'x'.repeat(20_000) }, bearer(token)))
  await until(() =>
    watching
      .named('file')
      .some(({ id, state, metadata }) => id === wordy && state === 'ready' && metadata.note),
  )
  await a.client({ token }).remove(wordy)
  await until(() => watching.named('removed').some(({ id }) => id === wordy))
})

test('a hundred open uploads share a few database connections', async () => {
  const server = await startServer()
  const urls = await Promise.all(Array.from({ length: 100 }, () => create(server, 2000)))
  const open = urls.map((url) => openPatch(url, 0, 2000, noise(1000)))
  await until(async () => (await server.files()).every(({ offset }) => offset === 1000))
  const [{ count }] = await server.shared.sql(
    `SELECT count(*) FROM pg_stat_activity WHERE application_name = 'longhaul' AND datname = current_database()`,
  )
  expect(Number(count)).toBeLessThanOrEqual(11)
  for (const { request } of open) request.end(noise(1000))
  for (const { answer } of open) expect((await answer).status).toBe(204)
})

test('a lone upload gets past a frozen node that round-robin gives every second request to', async (context) => {
  needs(context, 'nginx')
  const [a, b] = await twoNodes()
  const port = await freePort()
  await startBalancer(sandbox(), port, [a.port, b.port])
  const file = await sourceFile(4 * MiB)
  const client = a.client({ server: `http://127.0.0.1:${port}`, stallTimeout: 500, retryFor: 30_000 })
  b.process.child.kill('SIGSTOP')
  const result = await client.upload(file.path).finally(() => b.process.child.kill('SIGCONT'))
  expect(result).toMatchObject({ sha256: file.sha256, verified: true })
})
