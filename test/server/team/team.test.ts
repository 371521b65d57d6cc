/** Tokens and people, managed from afar. */

import { describe, expect, test } from 'vitest'
import { DAY, HOUR, serverWithClock } from '../../support/clock'
import { MiB, noise, sourceFile, tempDir } from '../../support/files'
import { bearer, begin, create, openPatch, send, store } from '../../support/http'
import { testOnce } from '../../support/once'
import { until } from '../../support/processes'
import { ok, startServer } from '../../support/server'
import { jsonLines } from '../../support/trees'

const USERS = { root: ['--scope', 'admin'], alice: [], bob: [] }

async function withTeam(args = [], start = startServer) {
  const server = await start(args, { users: USERS })
  const as = (token) => server.client({ token })
  return { server, as, root: as(server.tokens.root).team, alice: as(server.tokens.alice).team }
}

const statusOf = async (server, token) => (await server.get('/api/session', token)).status
async function cookieFor(server, token) {
  const { headers } = await send('POST', `${server.url}/api/session`, bearer(token))
  return { cookie: headers['set-cookie'][0].split(';')[0] }
}

describe('tokens', () => {
  test('everybody sees their own with their last use, and makes and revokes them', async () => {
    const { server, alice, root } = await withTeam()
    const made = await alice.createToken({ label: 'laptop', scopes: ['read'] })
    expect((await alice.tokens()).at(-1).lastUsedAt).toBeUndefined()
    const before = Date.now()
    expect(await statusOf(server, made.token)).toBe(200)
    const [own, laptop, ...others] = await alice.tokens({ all: true })
    expect(others).toEqual([])
    expect(own).toMatchObject({ user: 'alice', isCurrent: true })
    expect(laptop).toMatchObject({
      id: made.id,
      label: 'laptop',
      scopes: ['read'],
      lastUsedFrom: '127.0.0.1',
    })
    expect(Date.parse(laptop.lastUsedAt)).toBeGreaterThanOrEqual(before)
    expect(JSON.stringify(await root.tokens({ all: true }))).not.toContain(made.token)

    const [his] = await root.tokens({ user: 'bob' })
    await expect(alice.revokeToken(his.id)).rejects.toMatchObject({ status: 404 })
    for (const refused of [
      () => alice.revokeToken(his.id, { user: 'bob' }),
      () => alice.revokeAll('bob'),
      () => alice.tokens({ user: 'bob' }),
      () => alice.createToken({ user: 'bob' }),
      () => alice.createToken({ quota: 1e15 }),
    ])
      await expect(refused(), String(refused)).rejects.toMatchObject({ status: 403 })
    await alice.revokeToken(made.id)
    expect(await statusOf(server, made.token)).toBe(401)
    expect(await statusOf(server, server.tokens.bob)).toBe(200)
  })

  test('none makes one with more rights or a longer life, by any way', async () => {
    const { server, as, alice, root } = await withTeam([], serverWithClock)
    const short = await alice.createToken({ scopes: ['read'], expiresIn: HOUR })
    const { team } = as(short.token)
    for (const terms of [{ scopes: ['write'] }, { scopes: ['admin'] }, { expiresIn: 2 * HOUR }])
      await expect(team.createToken(terms), JSON.stringify(terms)).rejects.toMatchObject({ status: 403 })
    await expect(team.revokeToken((await alice.tokens())[0].id)).rejects.toMatchObject({ status: 403 })

    const cookie = await cookieFor(server, short.token)
    const login = (await send('POST', `${server.url}/api/access/logins`, {}, '{"scopes":["read","admin"]}'))
      .json
    const children = [
      await team.createToken(),
      (await send('POST', `${server.url}/api/access/tokens`, cookie)).json,
      {
        ...(await send('POST', `${server.url}/api/access/logins/${login.code}`, cookie)).json,
        token: login.token,
      },
    ]
    for (const child of children)
      expect(child).toMatchObject({ scopes: ['read'], expiresAt: short.expiresAt })
    const deputy = as((await root.createToken({ scopes: ['admin'], expiresIn: HOUR / 2 })).token)
    children.push(await deputy.team.createToken({ user: 'carol' }))

    for (const { token } of children) expect(await statusOf(server, token)).toBe(200)
    await server.moveClock(HOUR + 1000)
    for (const { token } of [short, ...children]) expect(await statusOf(server, token)).toBe(401)
    expect((await send('GET', `${server.url}/api/session`, cookie)).status).toBe(401)
    expect(await alice.tokens()).toHaveLength(1)
  })

  test('one user has 100 of them, however they are asked for', async () => {
    const { alice } = await withTeam()
    const outcomes = await Promise.allSettled(Array.from({ length: 105 }, () => alice.createToken()))
    expect(outcomes.filter(({ status }) => status === 'fulfilled')).toHaveLength(99)
    expect(outcomes.find(({ reason }) => reason).reason.message).toContain('Revoke some')
  })

  test.each([[[]], [['--open']]])(
    'a server without users (%j) cannot be seized through them',
    async (args) => {
      const server = await startServer(args)
      for (const path of ['tokens', 'people', 'logins'])
        expect(
          (await send('POST', `${server.url}/api/access/${path}`, {}, '{"user":"me"}')).status,
          path,
        ).toBe(403)
      expect((await server.get('/api/files')).status).toBe(200)
    },
  )
})

describe('people', () => {
  test('an admin lists, adds and changes them with the command', async () => {
    const { server } = await withTeam(['--user-quota', '1G'])
    const token = async (...args) =>
      ok(
        await server.cli(['token', ...args, '--server', server.url], {
          env: { LONGHAUL_TOKEN: server.tokens.root },
        }),
      )
    const carol = (
      await token('create', 'carol', '--quota', '1M', '--name', 'Carol C.', '--expires', '30d')
    ).stdout.trim()
    await store(server, noise(1000), {}, bearer(carol))
    const { path } = await sourceFile(2 * MiB)
    expect((await server.cli(['upload', path, '--token', carol])).stderr).toContain('quota is full')
    await token('change', 'carol', '--quota', '5M', '--email', 'carol@example.com')
    ok(await server.cli(['upload', path, '--token', carol]))
    await token('add', 'dana')
    expect(jsonLines(await token('people', '--json'))).toMatchObject([
      {
        user: 'alice',
        quota: 1024 * MiB,
        hasOwnQuota: false,
        used: 0,
        admin: false,
        tokens: 1,
        lastSeenAt: null,
      },
      { user: 'bob' },
      { user: 'carol', name: 'Carol C.', email: 'carol@example.com', quota: 5 * MiB, used: 2 * MiB + 1000 },
      { user: 'dana', tokens: 0 },
      { user: 'root', admin: true, lastSeenAt: expect.any(String) },
    ])
    expect((await token('people')).stdout).toMatch(/^carol +member +2\.0 MiB used, quota 5\.0 MiB/m)
    const { id, madeBy } = jsonLines(await token('ls', '--json')).find(({ user }) => user === 'carol')
    expect(madeBy).toBe('root')
    await token('revoke', 'carol', '--id', id)
    expect(await statusOf(server, carol)).toBe(401)

    const asAlice = (...args) =>
      server.cli(['token', ...args, '--server', server.url, '--token', server.tokens.alice])
    expect((await asAlice('people')).stderr).toContain('longhaul login --scope admin')
    expect(jsonLines(ok(await asAlice('ls', '--json')))).toMatchObject([{ user: 'alice' }])
    expect((await asAlice('ls', '--dir', 'x')).code).toBe(2)
  })

  test('bad input changes nothing', async () => {
    const { server, root } = await withTeam()
    const before = await root.people()
    const patch = (user, body) =>
      send(
        'PATCH',
        `${server.url}/api/access/people/${user}`,
        bearer(server.tokens.root),
        JSON.stringify(body),
      )
    for (const body of [
      { quota: -1 },
      { quota: '5G' },
      { admin: 'yes' },
      { name: 'a\nb' },
      { quota: 5, email: 'x' },
    ])
      expect((await patch('alice', body)).status, JSON.stringify(body)).toBe(400)
    expect((await patch('alice', { quota: 5, signIn: 'unknown' })).status).toBe(404)
    expect((await patch('nobody', {})).status).toBe(404)
    for (const user of ['', '../x', 'a b'])
      await expect(root.addPerson(user)).rejects.toMatchObject({ status: 400 })
    await expect(root.addPerson('alice', { quota: 5 })).rejects.toMatchObject({ code: 'name_taken' })
    expect(await root.people()).toEqual(before)
  })

  test.each(['an admin', 'the shell'])(
    'disabled by %s, a person loses sessions, links and running transfers, and keeps their files',
    async (by) => {
      const { server, as, root } = await withTeam()
      const own = bearer(server.tokens.alice)
      const file = await store(server, noise(48 * MiB), { filename: 'film' }, own)
      await server.ready(file, server.tokens.alice)
      const client = as(server.tokens.alice)
      const [share, invitation] = [await client.share('film'), await client.invite()]
      const cookie = await cookieFor(server, server.tokens.alice)
      const uploads = [
        openPatch(await create(server, 9, own), 0, 9, 'x', own),
        openPatch(await create(invitation, 9), 0, 9, 'x'),
      ]
      const downloads = await Promise.all([fetch(file, { headers: cookie }), fetch(share.url)])
      const his = openPatch(
        await create(server, 2, bearer(server.tokens.bob)),
        0,
        2,
        'x',
        bearer(server.tokens.bob),
      )
      await until(
        async () =>
          (await server.files(server.tokens.root)).filter(({ offset }) => offset === 1).length === 3,
      )

      if (by === 'an admin') await root.changePerson('alice', { disabled: true })
      else ok(await server.admin(['token', 'disable', 'alice']))
      expect(await Promise.all(uploads.map(async ({ answer }) => (await answer).status))).toEqual([401, 410])
      await until(() => server.process.stdout.match(/"method":"GET".*"request_interrupted"/g)?.length === 2)
      for (const download of downloads) await expect(download.arrayBuffer()).rejects.toThrow()
      his.request.end('y')
      expect((await his.answer).status).toBe(204)
      await expect(root.createToken({ user: 'alice' })).rejects.toThrow('is disabled')

      await root.changePerson('alice', { disabled: false })
      expect((await send('GET', file, own)).status).toBe(401)
      expect((await send('GET', file, cookie)).status).toBe(401)
      expect((await send('GET', share.url)).status).toBe(410)
      const { token } = await root.createToken({ user: 'alice' })
      expect((await send('HEAD', file, bearer(token))).headers['content-length']).toBe(String(48 * MiB))
    },
  )

  test('a request that began before its sender was disabled changes nothing', async () => {
    const { server, root } = await withTeam()
    const { token } = await root.createToken({ user: 'eve', scopes: ['admin'] })
    const slow = [
      ['POST', 'tokens', '{"user":"eve2","scopes":["admin"]}'],
      ['PATCH', 'people/eve', '{"disabled":false}'],
    ].map(([method, path, body]) => {
      const headers = { ...bearer(token), 'content-length': body.length, expect: '100-continue' }
      return { ...begin(method, `${server.url}/api/access/${path}`, headers), body }
    })
    await until(() => slow.every(({ interim }) => interim.length > 0))
    await root.changePerson('eve', { disabled: true })
    for (const { request, answer, body } of slow) {
      request.end(body)
      expect((await answer).status, body).toBe(401)
    }
  })

  test('an admin whose token expires cannot leave only one that expires at once', async () => {
    const server = await startServer([], { users: { root: ['--scope', 'admin', '--expires', '365d'] } })
    const { team } = server.client({ token: server.tokens.root })
    await team.createToken({ user: 'next', scopes: ['admin'], expiresIn: HOUR })
    await expect(team.changePerson('root', { disabled: true })).rejects.toMatchObject({ code: 'last_admin' })
    await team.createToken({ user: 'next', scopes: ['admin'], expiresIn: 100 * DAY })
    await team.changePerson('root', { disabled: true })
  })

  testOnce(
    'without --server, the commands about people use the login, and the older ones say that they do not',
    async () => {
      const { server } = await withTeam()
      const options = { env: { LONGHAUL_CONFIG_DIR: await tempDir() }, cwd: await tempDir() }
      ok(await server.cli(['login', server.url], { ...options, input: server.tokens.root }))
      ok(await server.cli(['token', 'disable', 'alice'], options))
      expect(await statusOf(server, server.tokens.alice)).toBe(401)
      expect(ok(await server.cli(['token', 'create', 'x'], options)).stderr).toContain(
        `add --server ${server.url}`,
      )
    },
  )

  test("a demoted admin's tokens lose that scope for good", async () => {
    const { server, as, root } = await withTeam()
    const { token } = await root.createToken({ user: 'alice', scopes: ['admin'] })
    await as(token).team.people()
    expect(await root.changePerson('alice', { admin: false })).toMatchObject({ admin: false })
    await root.changePerson('alice', { admin: true })
    expect((await as(token).session()).scopes).toEqual(['read', 'write'])
    await root.changePerson('alice', { admin: false })
    const again = ok(await server.admin(['token', 'create', 'alice', '--scope', 'admin'])).stdout.trim()
    await as(again).team.people()
  })

  test('the last admin cannot lock themselves out, now or later', async () => {
    const { server, as, root } = await withTeam()
    await root.changePerson('alice', { admin: true })
    await root.createToken({ user: 'bob', scopes: ['admin'], expiresIn: DAY })
    const [{ id }] = await root.tokens()
    for (const refused of [
      () => root.changePerson('root', { disabled: true }),
      () => root.changePerson('root', { admin: false }),
      () => root.revokeToken(id),
      () => root.revokeAll('root'),
    ])
      await expect(refused(), String(refused)).rejects.toMatchObject({ code: 'last_admin' })

    const other = as((await root.createToken({ user: 'alice', scopes: ['admin'] })).token).team
    const outcomes = await Promise.allSettled([
      root.changePerson('root', { disabled: true }),
      other.changePerson('alice', { disabled: true }),
    ])
    expect(outcomes.map(({ status }) => status).sort()).toEqual(['fulfilled', 'rejected'])
    // Whoever has the storage is not held back.
    ok(await server.admin(['token', 'revoke', outcomes[0].reason ? 'root' : 'alice']))
  })
})

test('the log says who did what, and never takes a visitor for the owner', async () => {
  const { server, as, root } = await withTeam()
  const alice = as(server.tokens.alice)
  const made = await root.createToken({ user: 'carol' })
  await root.changePerson('carol', { disabled: true })
  const invitation = await alice.invite()
  const { id } = await server.ready(
    await store(invitation, Buffer.from('x'), { filename: 'x' }),
    server.tokens.alice,
  )
  const share = await alice.share(id)
  await send('GET', share.url)
  await send('POST', `${server.url}/api/deletions`, bearer(server.tokens.root), JSON.stringify({ ids: [id] }))
  await until(() => server.process.stdout.includes('files-deleted'))

  const lines = jsonLines(server.process)
  const [{ id: tokenId }] = await root.tokens()
  expect(lines.filter(({ action }) => action)).toMatchObject([
    { action: 'token-created', user: 'root', tokenId, person: 'carol', newTokenId: made.id },
    { action: 'person-disabled', user: 'root', person: 'carol' },
    { action: 'link-created', user: 'alice', linkId: invitation.id, kind: 'invite' },
    { action: 'link-created', user: 'alice', linkId: share.id, fileId: id },
    { action: 'files-deleted', user: 'root', fileIds: [id] },
  ])
  const visits = lines.filter(({ linkId, action }) => linkId && !action)
  expect(visits.map(({ msg, route }) => route ?? msg)).toEqual(
    expect.arrayContaining(['/files', '/', 'upload finished']),
  )
  expect(JSON.stringify(visits)).not.toContain('alice')
  for (const secret of [made.token, ...Object.values(server.tokens)])
    expect(server.process.stdout).not.toContain(secret)
})
