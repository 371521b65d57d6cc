import { chown, stat, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { describe, expect, test } from 'vitest'
import { query, startPostgres } from '../../../dist/devtools/postgres.js'
import { MiB, noise, sha256, sourceFile } from '../../support/files'
import { create, offsetOf, openPatch, patch, send, store, TUS } from '../../support/http'
import { httpProxy } from '../../support/http-proxy'
import { certificate, sandbox } from '../../support/peers'
import { cli, freePort, until } from '../../support/processes'
import { fails, ok, startServer } from '../../support/server'
import { sharedStorage } from '../../support/shared-storage'
import { tcpProxy } from '../../support/tcp-proxy'

/** A node that reaches one of its two services through a proxy. */
async function nodeWithProxy(service, makeProxy) {
  const shared = await sharedStorage()
  const address = new URL(shared[service])
  const proxy = await makeProxy(Number(address.port))
  address.port = proxy.port
  return { proxy, server: await startServer([], { shared: { ...shared, [service]: address.href } }) }
}

test.each(['endpoint', 'databaseUrl'])(
  'with the %s away the answer is 503, nothing is lost, and it recovers',
  async (service) => {
    const { proxy, server } = await nodeWithProxy(service, tcpProxy)
    const content = noise(3 * MiB)
    const [finished, url] = [await store(server, content), await create(server, content.length)]
    await patch(url, 0, content.subarray(0, MiB))
    proxy.isDown = true
    proxy.cutAll()
    const answers = [
      await patch(url, MiB, content.subarray(MiB, MiB + 9)),
      await send('GET', finished),
      await send('GET', `${server.url}/healthz`),
    ]
    for (const answer of answers)
      expect(answer).toMatchObject({
        status: 503,
        headers: { 'retry-after': '1' },
        json: { code: 'unavailable' },
      })
    proxy.isDown = false
    expect(await offsetOf(url)).toBe(MiB)
    await patch(url, MiB, content.subarray(MiB))
    for (const file of [finished, url]) expect((await server.ready(file)).sha256).toBe(sha256(content))
    expect((await server.get('/healthz')).status).toBe(200)
  },
)

test('a failed segment followed by good ones leaves no hole', async () => {
  const { proxy, server } = await nodeWithProxy('endpoint', httpProxy)
  proxy.rules.inject = ({ method, url }) => method === 'PUT' && url.includes(`/${8 * MiB}-`) && [500]
  const content = noise(24 * MiB)
  const url = await create(server, content.length)
  await patch(url, 0, content).catch(() => {})
  const offset = await offsetOf(url)
  expect(proxy.seen.some((seen) => seen.url.includes(`/${16 * MiB}-`) && seen.method === 'PUT')).toBe(true)
  expect(offset).toBeLessThanOrEqual(8 * MiB)
  proxy.rules.inject = undefined
  await patch(url, offset, content.subarray(offset))
  expect(sha256((await send('GET', url)).body)).toBe(sha256(content))
  expect((await server.ready(url)).sha256).toBe(sha256(content))
})

test('bits flipped and connections cut between a node and S3 cost nothing', async () => {
  const { proxy, server } = await nodeWithProxy('endpoint', tcpProxy)
  Object.assign(proxy.rules, { up: { flipAt: [3 * MiB, 20 * MiB] }, down: { cutEvery: 6 * MiB } })
  const file = await sourceFile(30 * MiB)
  const { id } = await server.client().upload(file.path)
  expect(sha256(Buffer.concat(await server.client().createReadStream(id).toArray()))).toBe(file.sha256)
  expect(proxy.counts.flips).toBe(2)
  expect(proxy.counts.cuts > 0).toBe(true)
})

test('when S3 is slow, uploads are held back rather than taken in', async () => {
  const { proxy, server } = await nodeWithProxy('endpoint', tcpProxy)
  proxy.rules.up.rate = MiB
  const content = noise(40 * MiB)
  const urls = await Promise.all([1, 2, 3, 4].map(() => create(server, content.length)))
  const open = urls.map((url) => openPatch(url, 0, content.length, content))
  await until(() => proxy.bytes.up > 8 * MiB)
  const taken = await server.received()
  expect(taken - proxy.bytes.up).toBeLessThanOrEqual(48 * MiB)
  proxy.rules.up.rate = undefined
  for (const { answer } of open) expect((await answer).status).toBe(204)
  for (const url of urls) expect((await server.ready(url)).sha256).toBe(sha256(content))
})

describe('start-up names', () => {
  const refusal = async (shared, env = {}) => {
    const { code, stderr } = await cli(['serve', '--port', '0', ...shared.args()], {
      env: { ...shared.env, ...env },
    })
    expect(code, stderr).toBe(1)
    expect(stderr.trim().split('\n').length, stderr).toBe(1)
    return stderr
  }

  test('wrong credentials, a missing bucket and services that are away', async () => {
    const shared = await sharedStorage()
    const closed = `127.0.0.1:${await freePort()}`
    expect(await refusal(shared, { AWS_SECRET_ACCESS_KEY: 'wrong' })).toContain('the secret key is wrong')
    expect(await refusal(shared, { AWS_ACCESS_KEY_ID: 'wrong' })).toContain('does not know the access key')
    expect(await refusal({ ...shared, bucket: 'absent' })).toContain('"absent": it does not exist')
    expect(await refusal({ ...shared, endpoint: `http://${closed}` })).toMatch(/ECONNREFUSED.*--s3-endpoint/)
    const withoutDatabase = await refusal({ ...shared, databaseUrl: `postgres://user:hush@${closed}/db` })
    expect(withoutDatabase).toMatch(/ECONNREFUSED.*--database-url/)
    expect(withoutDatabase).not.toContain('hush')
    fails(await cli(['serve', '--s3-bucket', 'b']), 2, '--database-url')
  })

  test('a bucket and a database that do not belong together, and formats from the future', async () => {
    const [used, fresh] = [await sharedStorage(), await sharedStorage()]
    await (await startServer([], { shared: used })).kill()
    expect(await refusal({ ...used, databaseUrl: fresh.databaseUrl })).toContain(
      'belongs to another database',
    )
    expect(await refusal({ ...used, bucket: fresh.bucket })).toContain('in another bucket')
    await used.s3('PutObject', { Key: 'longhaul/format.json', Body: '{"version":2}' })
    expect(await refusal(used)).toMatch(/bucket.*newer Longhaul/)
    await used.sql('INSERT INTO longhaul_migrations (version) VALUES (99)')
    expect(await refusal(used)).toMatch(/database.*newer Longhaul/)
  })
})

test('with the synchronous standby away, a node keeps to its 11 connections, and recovers', async () => {
  const postgres = await startPostgres(sandbox())
  const shared = await sharedStorage(postgres.url)
  const server = await startServer([], { shared })
  const setStandby = async (name) => {
    await query(postgres.url, `ALTER SYSTEM SET synchronous_standby_names = '${name}'`)
    await query(postgres.url, 'SELECT pg_reload_conf()')
  }
  const post = () => send('POST', `${server.url}/files`, { ...TUS, 'upload-length': 1 })
  await setStandby('absent')
  await until(async () => (await post()).status === 503)
  for (let round = 0; round < 2; round++)
    for (const { status } of await Promise.all(Array.from({ length: 12 }, post))) expect(status).toBe(503)
  const connections = await query(
    postgres.url,
    "SELECT 1 FROM pg_stat_activity WHERE application_name = 'longhaul'",
  )
  expect(connections.length).toBeLessThanOrEqual(11)
  await setStandby('')
  await until(async () => (await post()).status === 201)
})

test("a database's private certificate is refused with ways out that work", async () => {
  const postgres = await startPostgres(sandbox())
  const { cert, key, certPath } = await certificate()
  const [{ data_directory: data }] = await query(postgres.url, 'SHOW data_directory')
  const { uid, gid } = await stat(data)
  for (const [name, content] of Object.entries({ 'server.crt': cert, 'server.key': key })) {
    await writeFile(join(data, name), content, { mode: 0o600 })
    await chown(join(data, name), uid, gid)
  }
  await query(postgres.url, 'ALTER SYSTEM SET ssl = on')
  await postgres.crash()
  await postgres.start()
  const list = (options) => cli(['token', 'ls', '--database-url', `${postgres.url}?${options}`])
  fails(await list('sslmode=require'), 1, /sslrootcert=FILE.*sslmode=no-verify/)
  for (const options of [`sslmode=require&sslrootcert=${certPath}`, 'sslmode=no-verify'])
    ok(await list(options))
})
