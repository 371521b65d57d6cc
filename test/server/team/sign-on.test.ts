/** Who gets in through the identity provider, and as whom. */
import { expect, test } from 'vitest'
import { matches } from '../../../dist/server/team/rules.js'
import { DAY, serverWithClock } from '../../support/clock'
import { bearer, send, store } from '../../support/http'
import { signInAs, startProvider, verified } from '../../support/oidc'
import { testOnce } from '../../support/once'
import { cli, until } from '../../support/processes'
import { fails, ok, startServer } from '../../support/server'
import { jsonLines } from '../../support/trees'

const RULES = [
  '--oidc-allow',
  'domain:example.com',
  '--oidc-allow',
  'group:cn=crew,dc=x',
  '--oidc-admin',
  'group:ops',
]

async function withProvider(accounts, args = RULES, users = {}, start = startServer) {
  const provider = await startProvider(accounts)
  const server = await start([...provider.args, '--token', 'operator', ...args], { users })
  provider.trust(server.url)
  return { provider, server, team: server.client({ token: 'operator' }).team }
}

const statusOf = async (server, { headers }) =>
  (await send('GET', `${server.url}/api/session`, headers)).status

testOnce.each([
  ['domain:example.com', verified('A@Example.COM'), true],
  ['domain:example.com', { email: 'a@example.com' }, false],
  ['domain:example.com', verified('a@notexample.com'), false],
  ['domain:example.com', verified('a@example.com.evil.test'), false],
  ['domain:example.com', verified('a@evil.test@example.com'), false],
  ['domain:work.test', verified('a@wor\u212a.test'), false],
  ['domain:example.com', verified('a@example.com', { issuer: 'https://accounts.google.com' }), false],
  [
    'domain:example.com',
    verified('a@example.com', { issuer: 'https://accounts.google.com', hostedDomain: 'example.com' }),
    true,
  ],
  ['email:a@example.com', verified('a@example.com'), true],
  ['email:a@example.com', { email: 'a@example.com' }, false],
  ['group:ops', { groups: ['dev', 'ops'] }, true],
  ['group:ops', { groups: ['Ops', 'ops2'] }, false],
])('the rule %s and %j: %s', (rule, { email_verified: isVerified = false, ...claims }, expected) => {
  expect(matches([rule], { groups: [], isVerified, ...claims })).toBe(expected)
})

test('the rules say who enters and who is an admin, and a person is their subject', async () => {
  const { provider, server, team } = await withProvider({
    1: verified('Ann@example.com', { name: 'Ann A.' }),
    2: { preferred_username: 'Bo', groups: ['cn=crew,dc=x'] },
    3: verified('cy@other.test', { groups: ['ops'] }),
    4: verified('di@other.test'),
    5: { email: 'ed@example.com', email_verified: false },
  })
  expect(await signInAs(server, 1)).toMatchObject({ user: 'ann@example.com', scopes: ['read', 'write'] })
  expect(await signInAs(server, 2)).toMatchObject({ user: 'bo', scopes: ['read', 'write'] })
  expect(await signInAs(server, 3)).toMatchObject({
    user: 'cy@other.test',
    scopes: ['read', 'write', 'admin'],
  })
  for (const sub of [4, 5])
    expect(await signInAs(server, sub)).toMatchObject({ failure: 'not-allowed', user: undefined })
  expect(await signInAs(server, '')).toMatchObject({ failure: 'refused', user: undefined })
  expect(await team.people()).toMatchObject([
    { name: 'Ann A.', email: 'Ann@example.com' },
    { email: null },
    { admin: true },
  ])

  // Ann's address changes, and a newcomer is given her old one.
  provider.accounts[1] = verified('ann.b@example.com')
  provider.accounts[6] = verified('ann@example.com')
  expect((await signInAs(server, 1)).user).toBe('ann@example.com')
  expect((await signInAs(server, 6)).user).toMatch(/^ann@example\.com-[0-9a-f]{12}$/)
})

test('without rules nobody enters, until an admin lets them in', async () => {
  const { server } = await withProvider({ 1: verified('ann@example.com') }, [])
  expect(await signInAs(server, 1)).toMatchObject({ failure: 'not-allowed', user: undefined })
  const [{ waiting }] = jsonLines(ok(await server.admin(['token', 'people', '--json'])))
  expect(waiting).toMatchObject({ signsInAs: 'ann@example.com', isAllowed: false, looksLike: null })
  ok(await server.admin(['token', 'add', 'ann', '--sign-in', waiting.id, '--admin', 'on']))
  expect(await signInAs(server, 1)).toMatchObject({ user: 'ann', scopes: ['read', 'write', 'admin'] })
  expect(jsonLines(ok(await server.admin(['token', 'people', '--json'])))).toMatchObject([{ user: 'ann' }])
})

test('a matching name or address takes over nobody: an admin links the two', async () => {
  const accounts = {
    byLogin: verified('x@example.com', { preferred_username: 'ALICE' }),
    byAddress: verified('a.smith@example.com'),
    byLocalPart: verified('alice@example.com'),
    operator: { preferred_username: 'admin', groups: ['cn=crew,dc=x'] },
  }
  const { server, team } = await withProvider(accounts, RULES, {
    alice: ['--email', 'a.smith@example.com'],
    bob: [],
  })
  const file = await store(server, Buffer.from('hers'), {}, bearer(server.tokens.alice))
  for (const sub of ['byLogin', 'byLocalPart', 'byAddress'])
    expect(await signInAs(server, sub), sub).toMatchObject({ failure: 'needs-link', user: undefined })
  expect((await signInAs(server, 'operator')).user).toMatch(/^admin-[0-9a-f]{12}$/)

  const [hers, ...others] = await team.signIns()
  expect([hers, ...others].map(({ looksLike }) => looksLike)).toEqual(['alice', 'alice', 'alice'])
  await expect(team.addPerson('bob', { signIn: hers.id })).rejects.toMatchObject({ code: 'name_taken' })
  await team.changePerson('alice', { signIn: hers.id })
  const session = await signInAs(server, 'byAddress')
  expect(session).toMatchObject({ user: 'alice', scopes: ['read', 'write'] })
  expect((await send('GET', file, session.headers)).text).toBe('hers')
  expect((await signInAs(server, 'byLogin')).user).toBe('x@example.com')

  await team.changePerson('alice', { signIn: null })
  expect(await statusOf(server, session)).toBe(401)
  await team.changePerson('bob', { signIn: hers.id })
  expect((await signInAs(server, 'byAddress')).user).toBe('bob')
})

test('who leaves a group loses what it gave at their next sign-in, and a disabled user stays out', async () => {
  const { provider, server, team } = await withProvider({ 1: { preferred_username: 'cy', groups: ['ops'] } })
  const first = await signInAs(server, 1)
  const { token } = (
    await send('POST', `${server.url}/api/access/tokens`, first.headers, '{"scopes":["admin"]}')
  ).json
  provider.accounts[1].groups = ['cn=crew,dc=x']
  expect((await signInAs(server, 1)).scopes).toEqual(['read', 'write'])
  for (const headers of [first.headers, bearer(token)])
    expect((await send('GET', `${server.url}/api/access/people`, headers)).status).toBe(403)
  provider.accounts[1].groups = []
  expect((await signInAs(server, 1)).failure).toBe('not-allowed')
  expect(await statusOf(server, first)).toBe(401)

  provider.accounts[1].groups = ['ops']
  const again = await signInAs(server, 1)
  expect(await team.signIns()).toEqual([])
  expect(await team.changePerson('cy', { admin: false })).toMatchObject({ admin: false })
  await expect(team.createToken({ user: 'cy', scopes: ['admin'] })).rejects.toThrow('Make them one first')
  expect((await server.client({ token }).session()).scopes).toEqual(['read', 'write'])
  await team.changePerson('cy', { disabled: true })
  expect((await signInAs(server, 1)).failure).toBe('disabled')
  await team.changePerson('cy', { disabled: false })
  expect(await statusOf(server, again)).toBe(401)
  expect((await signInAs(server, 1)).user).toBe('cy')
})

test('after a move to another provider everybody waits to be linked, and the disabled stay out', async () => {
  const accounts = {
    1: verified('ann@example.com', { groups: ['ops'] }),
    2: { preferred_username: 'bo', groups: ['ops'] },
  }
  const { server, team } = await withProvider(accounts)
  for (const sub of [1, 2]) await signInAs(server, sub)
  await team.changePerson('ann@example.com', { disabled: true })
  const other = await startProvider(accounts)
  other.trust(server.url)
  await server.restart([...other.args, ...RULES])
  for (const sub of [1, 2]) expect((await signInAs(server, sub)).failure).toBe('needs-link')
})

test('an admin whom the rules have refused is no reason to let the last one go', async () => {
  const provider = await startProvider({ 1: { groups: ['ops'] }, 2: verified('bo@example.com') })
  const server = await startServer([...provider.args, ...RULES])
  provider.trust(server.url)
  const [ann] = [await signInAs(server, 1), await signInAs(server, 2)]
  const change = (user, body) =>
    send('PATCH', `${server.url}/api/access/people/${user}`, ann.headers, JSON.stringify(body))
  await change('bo@example.com', { admin: true })
  provider.accounts[2] = verified('bo@other.test')
  await signInAs(server, 2)
  expect((await change(ann.user, { disabled: true })).json.code).toBe('last_admin')
})

testOnce('the log names a wrong secret, and the issuer that the provider gave', async () => {
  const { provider, server } = await withProvider({ 1: {} }, ['--oidc-client-secret', 'wrong'])
  expect((await signInAs(server, 1)).failure).toBe('failed')
  await until(() => server.process.stdout.includes("check the client's id and secret"))
  await server.restart([...provider.args, '--oidc-issuer', provider.url.replace('127.0.0.1', 'localhost')])
  await until(() => server.process.stdout.includes(`it calls itself ${provider.url}`))
})

test('a session ends when it is signed out, after a week, or when there are 20 newer', async () => {
  const { server } = await withProvider({ 1: verified('ann@example.com') }, RULES, {}, serverWithClock)
  const [oldest, signedOut] = [await signInAs(server, 1), await signInAs(server, 1)]
  await send('DELETE', `${server.url}/api/session`, signedOut.headers)
  expect(await statusOf(server, signedOut)).toBe(401)
  let latest = oldest
  for (let count = 0; count < 20; count++) {
    expect(await statusOf(server, oldest)).toBe(200)
    latest = await signInAs(server, 1)
  }
  expect(await statusOf(server, oldest)).toBe(401)
  await server.moveClock(6 * DAY)
  expect(await statusOf(server, latest)).toBe(200)
  await server.moveClock(DAY + 1000)
  expect(await statusOf(server, latest)).toBe(401)
})

test('a provider that is down stops new sign-ins, and nothing else', async () => {
  const { provider, server } = await withProvider({ 1: verified('ann@example.com') })
  const session = await signInAs(server, 1)
  const dieBeforeReturn = (url) => {
    provider.isDown = url.includes('/callback')
    return url
  }
  expect((await signInAs(server, 1, dieBeforeReturn)).failure).toBe('unavailable')
  await server.restart()
  expect((await signInAs(server, 1)).failure).toBe('unavailable')
  await store(server, Buffer.from('x'), {}, session.headers)
  expect((await server.get('/healthz')).status).toBe(200)
  await until(() =>
    server.process.stdout.includes('nobody can sign in through the identity provider just now'),
  )
  provider.isDown = false
  await until(async () => (await signInAs(server, 1)).user)
})

testOnce('groups may come in the ID token, under a claim of any name', async () => {
  const { provider, server } = await withProvider({ 1: {} }, [...RULES, '--oidc-groups-claim', 'realm.roles'])
  provider.tamper = (claims) => ({ ...claims, realm: { roles: ['ops'] }, name: '<b>\u202eAnn\n' })
  const { user, scopes, headers } = await signInAs(server, 1)
  expect(user).toMatch(/^user-[0-9a-f]{12}$/)
  expect(scopes).toContain('admin')
  expect((await send('GET', `${server.url}/api/profile`, headers)).json.name).toBe('<b>\\u202eAnn\\u000a')
})

testOnce.each([
  [['--oidc-issuer', 'https://id.example.com'], 'needs both'],
  [['--oidc-allow', 'everyone'], 'needs both'],
  [['--oidc-issuer', 'http://id.example.com', '--oidc-client-id', 'x'], 'https URL'],
  [['--oidc-allow', 'example.com'], 'domain:example.com'],
  [['--oidc-admin', 'everyone'], 'group:NAME'],
])('serve %j is refused', async (args, reason) => {
  fails(await cli(['serve', ...args]), 2, reason)
})
