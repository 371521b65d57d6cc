/** Passwords, messages, private links, and what happens when a link's time is up. */

import { execFile } from 'node:child_process'
import { readFile, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { promisify } from 'node:util'
import { expect, test } from 'vitest'
import { MiB, sourceFile } from '../../support/files'
import { bearer, create, patch, post, send, store } from '../../support/http'
import { until } from '../../support/processes'
import { fails, ok, startServer } from '../../support/server'
import { tcpProxy } from '../../support/tcp-proxy'
import { describeTree, makeTree, sendBatch, storedUnder } from '../../support/trees'

const PASSWORD = '50% sésame:/@'
const basic = (password) => ({ authorization: `Basic ${Buffer.from(`:${password}`).toString('base64')}` })

async function withAlice(args = [], options = []) {
  const server = await startServer(args, { users: { alice: options, bob: [] } })
  const { alice: token } = server.tokens
  return { server, token, client: server.client({ token }), env: { LONGHAUL_TOKEN: token } }
}

test('a password is asked on every route of its link, and curl and the command can give it', async () => {
  const { server, client, env } = await withAlice()
  const tree = await makeTree({ a: 5, b: 2 * MiB })
  const [{ id }] = (await client.uploadFolder(tree)).files
  await writeFile(join(server.home, 'secret'), `\ufeff${PASSWORD}\r\n`)
  const share = async (what) =>
    ok(await server.cli(['share', what, '--password-file', 'secret', '--message', 'Hi', '--json'], { env }))
      .json
  const [folder, file] = [await share('tree/'), await share('tree/b')]
  expect(file).toMatchObject({ hasPassword: true, message: 'Hi', fileName: 'tree/b' })
  for (const path of [
    '',
    '/zip',
    '/api/session',
    '/api/tree',
    '/api/folder',
    `/files/${id}`,
    `/api/files/${id}`,
  ]) {
    expect((await send('GET', folder.url + path)).json.code, path).toBe('password_needed')
    expect((await send('GET', folder.url + path, basic(PASSWORD.normalize('NFD')))).status, path).toBe(200)
  }
  await promisify(execFile)('curl', ['-sf', '-u', `:${PASSWORD}`, '-o', 'by-curl', file.url], {
    cwd: server.home,
  })
  expect((await readFile(join(server.home, 'by-curl'))).equals(await readFile(join(tree, 'b')))).toBe(true)
  expect((await server.cli(['download', file.url], { env })).stderr).toMatch(
    /needs a password.*--password-file/,
  )
  for (const { url } of [folder, file])
    expect(
      JSON.stringify(ok(await server.cli(['download', url, '--password-file', 'secret', '--json'])).stdout),
    ).not.toContain('50%')
  expect(await describeTree(join(server.home, 'tree'))).toEqual(await describeTree(tree))

  const [cookie] = (await send('POST', `${file.url}/api/session`, basic(PASSWORD))).headers[
    'set-cookie'
  ][0].split(';')
  expect((await send('GET', file.url, { cookie })).status).toBe(200)
  expect((await send('GET', folder.url, { cookie: cookie.replace(file.id, folder.id) })).status).toBe(401)
  await server.admin(['token', 'revoke', 'alice'])
  expect((await send('GET', file.url, { cookie })).status).toBe(410)
})

test('guesses are limited, even all at once, for one address at one link', async () => {
  const { server, client, token } = await withAlice(['--behind-proxy'])
  await store(server, Buffer.from('x'), { filename: 'x' }, bearer(token))
  const [link, other] = [
    await client.share('x', { password: PASSWORD }),
    await client.share('x', { password: PASSWORD }),
  ]
  const status = async ({ url }, password, address = '10.0.0.1') =>
    (await send('GET', url, { ...basic(password), 'x-forwarded-for': address })).status
  const many = (password) =>
    Promise.all(Array.from({ length: 30 }, (_, index) => status(link, password ?? `guess ${index}`)))
  expect(new Set(await many(PASSWORD))).toEqual(new Set([200]))
  expect((await many()).filter((answer) => answer === 401)).toHaveLength(10)
  expect(await status(link, PASSWORD)).toBe(429)
  expect(await status(other, PASSWORD)).toBe(200)
  expect(await status(link, PASSWORD, '10.0.0.2')).toBe(200)
  await expect(client.share('x', { password: ' ' })).rejects.toThrow('not blank')
  await expect(client.invite({ message: 'x'.repeat(2001) })).rejects.toThrow('at most 2000')
})

test('a private link works only for its maker', async () => {
  const { server, client, token } = await withAlice()
  await client.uploadFolder(await makeTree({ a: 5 }))
  const { url } = (
    await send('POST', `${server.url}/api/shares`, bearer(token), '{"folders":["tree"],"private":true}')
  ).json
  const statuses = [{}, bearer(server.tokens.bob), bearer(token)].map(
    async (headers) => (await send('GET', `${url}/zip`, headers)).status,
  )
  expect(await Promise.all(statuses)).toEqual([401, 403, 200])
})

test('a link is extended, and tells of its use', async () => {
  const { server, client, token, env } = await withAlice()
  await store(server, Buffer.from('x'), { filename: 'x' }, bearer(token))
  const [share, invitation] = [await client.share('x'), await client.invite()]
  await send('HEAD', share.url)
  expect(await client.links()).toMatchObject([
    expect.not.objectContaining({ downloadedAt: expect.anything() }),
    { received: 0 },
  ])
  await send('GET', share.url)
  await store(invitation, Buffer.from('12345'), { filename: 'in' })
  expect(ok(await server.cli(['link', 'ls'], { env })).stdout).toMatch(
    /last downloaded 20.*\n.*5 B of 10.0 GiB received/,
  )
  expect(
    (await send('GET', `${server.url}/api/files?invitation=${invitation.id}`, bearer(token))).json.files,
  ).toMatchObject([{ name: 'in' }])
  const { json } = ok(await server.cli(['link', 'extend', share.url, '--expires', '30d', '--json'], { env }))
  expect(json.url).toEqual(share.url)
  expect(Math.round((Date.parse(json.expiresAt) - Date.now()) / 86_400_000)).toBe(30)
  await Promise.allSettled([
    client.extendLink(share.id),
    client.revokeLink(share.id),
    client.extendLink(share.id),
  ])
  expect((await send('GET', share.url)).status).toBe(410)
})

test('an expired invitation lets what has begun finish, and a revoked one does not', async () => {
  const { server, client, token } = await withAlice()
  const invitation = await client.invite()
  const proxy = await tcpProxy(server.port, { up: { rate: MiB } })
  const stranded = await create(invitation, 2)
  const tree = await makeTree({ large: 12 * MiB, 'later/large': 2 * MiB + 1 })
  // Released commands send a file in parts, whose join must still be let through.
  const part = await store(invitation, Buffer.from('x'), {}, { 'upload-concat': 'partial' })
  const through = invitation.url.replace(server.url, proxy.url)
  const sending = server.cli([
    'upload',
    tree,
    '--chunk-size',
    '512K',
    '--concurrency',
    1,
    '--server',
    through,
  ])
  await until(async () => (await storedUnder(server, 'tree/', token)).length > 0)
  await client.extendLink(invitation.id, { expiresIn: 1 })
  expect(await client.links()).toEqual([])
  proxy.rules.up.rate = undefined
  fails(await sending, 1, 'has expired')
  expect(await storedUnder(server, 'tree/', token)).toMatchObject([{ name: 'tree/large', state: 'ready' }])
  const refusals = [
    send('PUT', `${invitation.url}/files/new`, {}, 'x'),
    sendBatch(invitation, [['new', 'x']]),
    send('GET', `${invitation.url}/api/session`),
  ]
  expect((await Promise.all(refusals)).map(({ status }) => status)).toEqual([410, 410, 410])
  const joined = await post(invitation, { 'upload-concat': `final;${part}` })
  expect(joined.status, joined.text).toBe(201)
  expect((await patch(stranded, 0, 'x')).status).toBe(204)
  await server.admin(['token', 'revoke', 'alice'])
  expect((await patch(stranded, 1, 'x')).status).toBe(410)
})

test("a guest who meets the owner's quota learns nothing of it", async () => {
  const { server, client, token } = await withAlice([], ['--quota', '1M'])
  const { url } = await client.invite()
  const { stderr } = await server.cli(['upload', (await sourceFile(2 * MiB)).path, '--server', url])
  const { json } = await send('POST', `${url}/api/room`, {}, JSON.stringify({ size: 2 * MiB }))
  for (const text of [stderr, json.detail]) expect(text).toMatch(/^\D*Ask whoever invited you\D*$/)
  expect((await send('POST', `${url}/api/room`, {}, JSON.stringify({ size: MiB, files: 1 }))).status).toBe(
    204,
  )
  await store({ url }, Buffer.from('123'), {})
  expect((await send('GET', `${server.url}/api/usage`, bearer(token))).json).toEqual({
    own: { used: 3, quota: MiB },
    server: null,
  })
})
