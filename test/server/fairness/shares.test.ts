/** One caller takes all that they can of something shared, and another still gets theirs. */

import { once } from 'node:events'
import { readdir } from 'node:fs/promises'
import { connect } from 'node:net'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { expect, onTestFinished, test } from 'vitest'
import { MiB, noise, tempDir } from '../../support/files'
import { bearer, encodeMetadata, hookReceiver, send, TUS } from '../../support/http'
import { testOnce } from '../../support/once'
import { until } from '../../support/processes'
import { ok, startServer } from '../../support/server'
import { BATCH, batchOf, describeTree, makeTree, manyFiles, sendBatch } from '../../support/trees'

async function withUsers(args = [], quota = []) {
  const server = await startServer(args, { users: { alice: quota, bob: [] } })
  const [alice, bob] = ['alice', 'bob'].map((user) =>
    server.client({ token: server.tokens[user], retryFor: 10_000 }),
  )
  return { server, alice, bob }
}

/** Sends `text`, and reads nothing. */
async function stalled(server, text) {
  const socket = connect(server.port, '127.0.0.1').on('error', () => {})
  onTestFinished(() => void socket.destroy())
  await once(socket, 'connect')
  await new Promise((resolve) => socket.pause().write(text, resolve))
  return socket
}

const headOf = (method, url, headers) =>
  [
    `${method} ${new URL(url).pathname} HTTP/1.1`,
    'host: localhost',
    ...Object.entries(headers).map((pair) => pair.join(': ')),
    '\r\n',
  ].join('\r\n')

const nearlyBatches = (count) =>
  Object.fromEntries(Array.from({ length: count }, (_, index) => [`f${index}`, MiB - 1 - index]))

test.each(['an invitation', 'a user'])('batches that stall through %s stop nobody else', async (who) => {
  const { server, alice, bob } = await withUsers()
  const { url } = who === 'a user' ? server : await alice.invite({ maxSize: 1024 })
  const headers = { ...BATCH, ...bearer(server.tokens.alice), 'content-length': 8 * MiB }
  const head = Buffer.from(headOf('POST', `${url}/api/batches`, headers))
  const stall = () => stalled(server, Buffer.concat([head, Buffer.alloc(8 * MiB - 1)]))
  for (let count = 0; count < 8; count++) await stall()
  const oneMore = () =>
    send('POST', `${url}/api/batches`, { ...BATCH, ...bearer(server.tokens.alice) }, 'x'.repeat(99))
  // A probe that comes early can take the last batch's room, so another one follows it.
  await until(async () => (await oneMore()).status === 503 || void (await stall()))

  const batch = batchOf(Array.from({ length: 7 }, (_, index) => [`f${index}`, noise(MiB - 1, index)]))
  const guest = await alice.invite()
  for (const [root, credentials] of [
    [server.url, bearer(server.tokens.bob)],
    [guest.url, {}],
  ])
    expect((await send('POST', `${root}/api/batches`, { ...BATCH, ...credentials }, batch)).status).toBe(200)
  expect((await bob.uploadFolder(await makeTree(nearlyBatches(30)))).totals.failed).toBe(0)
})

test('answers that are left unread through a share end with it, and stop nobody else', async () => {
  const { server, alice } = await withUsers()
  const tree = await makeTree(nearlyBatches(8))
  const body = JSON.stringify({ ids: (await alice.uploadFolder(tree)).files.map(({ id }) => id) })
  const [revoked, kept] = [await alice.share('tree/'), await alice.share('tree/')]
  const ask = (to) => stalled(server, headOf('POST', to, { 'content-length': body.length }) + body)
  const unread = await ask(`${revoked.url}/api/batches/read`)
  await once(unread, 'readable')
  expect(String(unread.read(12))).toBe('HTTP/1.1 200')
  await alice.revokeLink(revoked.id)
  // Only a write shows that a connection has been closed, and HTTP ignores an empty line.
  await until(() => !unread.write('\r\n') && unread.destroyed)
  const url = `${kept.url}/api/batches/read`
  await until(async () => (await send('POST', url, {}, body)).body.length > 7 * MiB)
  for (let count = 0; count < 13; count++) await ask(url)
  await until(async () => (await send('POST', url, {}, '{"ids":[]}')).status === 503)
  const own = await send('POST', `${server.url}/api/batches/read`, bearer(server.tokens.alice), body)
  expect(own.status).toBe(200)
  const output = join(await tempDir(), 'copy')
  await alice.downloadFolder('tree/', { output })
  expect(await describeTree(output)).toEqual(await describeTree(tree))
})

testOnce.each(['silent', "a guest's"])(
  'when all connections are %s, a user takes the place of one',
  async (kind) => {
    const { server, alice, bob } = await withUsers(['--max-connections', '40'])
    const { url } = await alice.invite()
    await alice.close()
    const request = kind === 'silent' ? '' : headOf('POST', `${url}/api/room`, { 'content-length': 9 })
    for (let count = 0; count < 45; count++) await stalled(server, request)
    const own = kind === 'silent' ? `${server.url}/healthz` : `${url}/api/session`
    await until(async () => (await send('GET', own)).status === 503)
    expect((await server.get('/api/session', server.tokens.bob)).status).toBe(200)
    expect((await bob.uploadFolder(await makeTree({ ...manyFiles(20), large: 9 * MiB }))).totals.failed).toBe(
      0,
    )
  },
)

testOnce('one visitor has 256 requests at a time, and another address has its own', async () => {
  const { server, alice } = await withUsers(['--behind-proxy'])
  const { url } = await alice.invite()
  const from = (address) => ({ 'x-forwarded-for': address })
  const request = headOf('POST', `${url}/api/room`, { ...from('10.0.0.1'), 'content-length': 9 })
  const sockets = []
  for (let count = 0; count < 264; count++) sockets.push(await stalled(server, request))
  const statusFrom = async (address) => (await send('GET', `${url}/api/session`, from(address))).status
  await until(async () => (await statusFrom('10.0.0.1')) === 429)
  expect(await statusFrom('10.0.0.2')).toBe(200)
  for (const socket of sockets.slice(0, 20)) socket.destroy()
  await until(async () => (await statusFrom('10.0.0.1')) === 200)
})

test('private links are few, short-lived, counted and listed', async () => {
  const { server, alice } = await withUsers()
  await alice.uploadFolder(await makeTree(manyFiles(10)))
  const reader = ok(await server.admin(['token', 'create', 'alice', '--scope', 'read'])).stdout.trim()
  const ask = async (method, path, body) =>
    (await send(method, server.url + path, bearer(reader), JSON.stringify(body))).json
  const shared = await alice.share('tree/')
  const made = []
  for (let count = 0; count < 40; count++)
    made.push(await ask('POST', '/api/shares', { folders: ['tree/'], private: true, expiresIn: 3e9 }))
  const extended = await ask('PATCH', `/api/links/${made.at(-1).id}`, { expiresIn: 3e9 })
  for (const { expiresAt } of [made[0], extended])
    expect(Date.parse(expiresAt)).toBeLessThanOrEqual(Date.now() + 7 * 86_400_000)
  const idsOf = (links) => links.map(({ id }) => id).sort()
  expect(idsOf(await alice.links({ private: true }))).toEqual(idsOf([shared, ...made.slice(-32)]))
  expect(idsOf(await alice.links())).toEqual([shared.id])
  expect((await ask('GET', '/api/usage')).own.links).toBeGreaterThan(33 * 10 * 200)
})

test('listings take a tenth of a quota, and only links that nobody can be using give way', async () => {
  const { server, alice, bob } = await withUsers([], ['--quota', '50M'])
  const names = Array.from({ length: 700 }, (_, index) => [
    `long/${`${'x'.repeat(250)}/`.repeat(15)}${index}`,
    '',
  ])
  for (const user of ['alice', 'bob']) await sendBatch(server, names, server.tokens[user])
  const early = await alice.invite({ expiresIn: 1 })
  const links = [await alice.share('long/'), await alice.share('long/'), await alice.share('long/')]
  links.push(await alice.share('long/'))
  await expect(alice.share('long/')).rejects.toThrow(/listings .* may take 8\.0 MiB\. Revoke some/)
  const invitation = await alice.invite()
  await bob.share('long/')
  for (const { id } of [invitation, ...links.slice(0, 2)]) await alice.extendLink(id, { expiresIn: 1 })
  await alice.share('long/')
  await expect(alice.link(links[0].id)).rejects.toMatchObject({ status: 404 })
  for (const { id } of [early, invitation, ...links.slice(2)]) await alice.link(id)
})

testOnce('a server that delivers takes names of 32 folders, and no deeper', async () => {
  const incoming = await tempDir()
  const { server, alice } = await withUsers(['--deliver-to', incoming])
  const { url } = await alice.invite({ maxSize: 1024 })
  const create = (depth) =>
    send('POST', `${url}/files`, {
      ...TUS,
      'upload-length': 0,
      'upload-metadata': encodeMetadata({ filename: `${'a/'.repeat(depth)}x` }),
    })
  for (const depth of [33, 1900])
    expect((await create(depth)).json).toMatchObject({
      status: 400,
      detail: expect.stringContaining('32 nested'),
    })
  expect((await create(32)).status).toBe(201)
  await until(async () => (await readdir(incoming, { recursive: true })).some((name) => name.endsWith('/x')))
  expect(await readdir(incoming, { recursive: true })).toHaveLength(34)
  expect(await server.files(server.tokens.alice)).toHaveLength(1)
})

test("one sender's hooks do not wait behind all of another's", async () => {
  const names = []
  const receiver = await hookReceiver(({ Event }) => {
    names.push(Event.Upload.MetaData.filename)
    return sleep(250)
  })
  const { server } = await withUsers(['--hooks-http', receiver.url, '--hooks-events', 'post-finish'])
  const sendAs = (user, files) => sendBatch(server, files, server.tokens[user])
  await sendAs(
    'alice',
    Array.from({ length: 1000 }, (_, index) => [`a${index}`, '']),
  )
  await until(() => names.length > 0)
  await sendAs('bob', [['his', '']])
  await until(() => names.includes('his'))
  expect(names.indexOf('his')).toBeLessThan(500)
})

test('a tree of very long names comes in smaller pages, and a selection finds its folders among them', async () => {
  const server = await startServer()
  const deep = `t/${'a/'.repeat(2000)}`
  const names = [
    ...Array.from({ length: 600 }, (_, index) => `${deep}${1000 + index}`),
    't/a0',
    't/b/c/x',
    't/b/d',
    't/c',
  ]
  await send('POST', `${server.url}/api/batches`, BATCH, batchOf(names.map((name) => [name, ''])))
  const first = await (await server.get('/api/tree')).json()
  const second = await (await server.get(`/api/tree?cursor=${first.cursor}`)).json()
  expect([...first.entries, ...second.entries].map(({ name }) => name)).toEqual(names)
  expect(second.entries.length).toBeGreaterThan(4)
  const { url } = await server.client().share('t/')
  for (const [paths, files] of [
    [['t/a/a/'], 600],
    [['t/b/c/', 't/b/', 't/a0'], 3],
    [['t/b', 't/c/', 'a/'], 0],
  ])
    expect(
      (await send('POST', `${url}/api/selections`, {}, JSON.stringify({ paths }))).json,
      `${paths}`,
    ).toMatchObject({ files })
})

test('the later pages of a large folder have every name once, and show what has been sent since', async () => {
  const server = await startServer()
  const add = (names) =>
    send('POST', `${server.url}/api/batches`, BATCH, batchOf(names.map((name) => [name, ''])))
  const names = Array.from({ length: 2100 }, (_, index) => `big/${index}`)
  for (let start = 0; start < names.length; start += 700) await add(names.slice(start, start + 700))
  const seen = []
  for (let cursor = ''; cursor !== null; ) {
    const page = await (await server.get(`/api/folder?prefix=big/&limit=200&cursor=${cursor}`)).json()
    seen.push(...page.files.map(({ name }) => name))
    if (seen.length === 1000) await add(['big/last'])
    cursor = page.cursor
  }
  expect(seen).toEqual([...names, 'big/last'])
})
