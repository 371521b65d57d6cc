/** `longhaul login` through the page. The page itself is in test/web/team.test.ts. */
import { readdir, readFile } from 'node:fs/promises'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { expect, test } from 'vitest'
import { serverWithClock } from '../../support/clock'
import { tempDir } from '../../support/files'
import { bearer, send } from '../../support/http'
import { testOnce } from '../../support/once'
import { BIN, needs, start, until } from '../../support/processes'
import { fails, ok, startServer } from '../../support/server'

const codeOf = (running) =>
  until(() => /code {2}([A-Z]{4}-[A-Z]{4})/.exec(running.stderr + running.stdout)?.[1])

async function withLogins(startIt = startServer) {
  const server = await startIt(['--behind-proxy'], { users: { alice: ['--scope', 'admin'], bob: [] } })
  const env = { LONGHAUL_CONFIG_DIR: await tempDir() }
  return {
    server,
    env,
    login: (...args) => server.startCli(['login', server.url, '--browser', ...args], { env }),
    answer: (method, code, user = 'alice') =>
      send(
        method,
        `${server.url}/api/access/logins/${encodeURIComponent(code)}`,
        bearer(server.tokens[user]),
      ),
  }
}

test('the command gets a token of its own, which ends with the next login or a logout', async () => {
  const { server, env, login, answer } = await withLogins()
  const { team } = server.client({ token: server.tokens.alice })
  const first = login()
  const code = await codeOf(first)
  expect(first.stderr).toContain(`${server.url}/?login`)
  expect((await answer('GET', code.toLowerCase().replace('-', ' '))).json).toMatchObject({
    code,
    machine: expect.stringContaining('@'),
    address: '127.0.0.1',
    scopes: ['read', 'write'],
  })
  await server.restart()
  const answers = await Promise.all([answer('POST', code), answer('POST', code)])
  expect(answers.map(({ status }) => status).sort()).toEqual([201, 404])
  expect(ok(await first.done).stderr).toContain('as alice (read, write)')
  ok(await server.cli(['ls'], { env }))

  const second = login('--scope', 'admin')
  await answer('POST', await codeOf(second))
  ok(await second.done)
  ok(await server.cli(['token', 'people', '--server', server.url], { env }))
  expect(await team.tokens()).toMatchObject([
    { isCurrent: true },
    { scopes: ['admin'], label: expect.stringContaining('longhaul login') },
  ])
  expect(ok(await server.cli(['logout'], { env })).stderr).toContain('Its token is revoked')
  expect(await team.tokens()).toHaveLength(1)

  ok(await server.cli(['login', server.url], { env, input: server.tokens.alice }))
  expect(ok(await server.cli(['logout'], { env })).stderr).toContain('Its token works until')
  expect(await team.tokens()).toHaveLength(1)
})

test('a login that is refused, or left to expire, keeps nothing', async () => {
  const { server, env, login, answer } = await withLogins(serverWithClock)
  const [refused, late, greedy] = [login(), login(), login('--scope', 'admin')]
  expect((await answer('DELETE', await codeOf(refused))).status).toBe(204)
  expect((await answer('POST', await codeOf(refused))).status).toBe(404)
  fails(await refused.done, 1, 'was refused')
  expect((await answer('POST', await codeOf(greedy), 'bob')).status).toBe(403)
  const code = await codeOf(late)
  await server.moveClock(10 * 60_000 + 1000)
  expect((await answer('POST', code)).status).toBe(404)
  fails(await late.done, 1, 'not approved in time')
  expect(await readdir(env.LONGHAUL_CONFIG_DIR)).toEqual([])
})

test('the code of a command that was stopped cannot be approved', async () => {
  const { login, answer } = await withLogins()
  const stopped = login()
  const code = await codeOf(stopped)
  expect((await stopped.kill('SIGINT')).code).toBe(130)
  expect((await answer('POST', code)).status).toBe(404)
})

test("the last admin's login outlasts a logout, and a login with fewer scopes", async () => {
  const { server, env, login, answer } = await withLogins()
  const first = login('--scope', 'admin')
  await answer('POST', await codeOf(first))
  ok(await first.done)
  const { team } = server.client({ token: server.tokens.alice })
  await team.revokeToken((await team.tokens())[0].id)
  const refusal = { code: 1, stderr: expect.stringContaining("the last admin's") }
  const folder = join(env.LONGHAUL_CONFIG_DIR, 'logins')
  const readLogin = async () => JSON.parse(await readFile(join(folder, (await readdir(folder))[0])))
  const kept = await readLogin()
  expect(await server.cli(['logout'], { env })).toMatchObject(refusal)
  expect(await server.cli(['login', server.url], { env, input: server.tokens.bob })).toMatchObject(refusal)
  expect(await readLogin()).toEqual(kept)
  ok(await server.cli(['token', 'people'], { env }))

  const line = `ulimit -f 0; exec ${process.execPath} ${BIN} login ${server.url} --browser --scope admin`
  const unsaved = start('sh', ['-c', line], { env })
  await send('POST', `${server.url}/api/access/logins/${await codeOf(unsaved)}`, bearer(kept.token))
  fails(await unsaved.done, 1, 'Cannot write')
  expect(await server.client({ token: kept.token }).team.tokens()).toHaveLength(1)
  ok(await server.cli(['token', 'people'], { env }))
})

test("a withdrawn login leaves no token, whenever it was approved, unless that is the last admin's", async () => {
  const { server, answer } = await withLogins()
  const logins = `${server.url}/api/access/logins`
  const begin = async () => (await send('POST', logins, {}, JSON.stringify({ scopes: ['admin'] }))).json
  const withdraw = ({ code, token }) =>
    send('POST', `${logins}/${code}/state`, {}, JSON.stringify({ token, withdraw: true }))
  for (let delay = 0; delay < 8; delay++) {
    const login = await begin()
    await Promise.all([answer('POST', login.code), sleep(delay).then(() => withdraw(login))])
    expect((await server.get('/api/files', login.token)).status).toBe(401)
  }
  const last = await begin()
  await answer('POST', last.code)
  const { team } = server.client({ token: server.tokens.alice })
  await team.revokeToken((await team.tokens()).find(({ isCurrent }) => isCurrent).id)
  expect((await withdraw(last)).json.code).toBe('last_admin')
})

test('the secret opens nothing before it is approved, and starts and guesses are limited for each caller', async () => {
  const { server, answer } = await withLogins()
  const startFrom = (address) =>
    send('POST', `${server.url}/api/access/logins`, { 'x-forwarded-for': address })
  const { code, token } = (await startFrom('10.0.0.1')).json
  const stateFor = async (secret) =>
    (
      await send(
        'POST',
        `${server.url}/api/access/logins/${code}/state`,
        {},
        JSON.stringify({ token: secret }),
      )
    ).json.state
  expect((await server.get('/api/files', token)).status).toBe(401)
  expect(await stateFor(token)).toBe('waiting')
  expect(await stateFor('lh_other')).toBe('expired')
  for (let count = 0; count < 10; count++) {
    expect((await startFrom('10.0.0.2')).status).toBe(201)
    expect((await answer('POST', 'BBBB-BBBB', 'bob')).status).toBe(404)
  }
  expect((await startFrom('10.0.0.2')).status).toBe(429)
  expect((await startFrom('10.0.0.3')).status).toBe(201)
  expect((await answer('POST', code, 'bob')).status).toBe(429)
  expect((await answer('POST', code)).status).toBe(201)
  expect(await stateFor(token)).toBe('approved')
})

testOnce.for(['a terminal', 'a silent pipe, as over SSH', 'nothing'])(
  'it needs no flag when standard input is %s',
  async (kind, context) => {
    needs(context, 'script')
    const { server, env, answer } = await withLogins()
    const line = `${process.execPath} ${BIN} login ${server.url}`
    const [command, ...args] =
      kind === 'a terminal'
        ? ['script', '-qec', line, '/dev/null']
        : ['sh', '-c', `exec ${line}${kind === 'nothing' ? ' </dev/null' : ''}`]
    const running = start(command, args, { env, input: 'open' })
    await answer('POST', await codeOf(running), 'bob')
    const { stdout, stderr } = ok(await running.done)
    expect(stdout + stderr).toContain('as bob')
  },
)

testOnce(
  'a token that comes late through a pipe is still taken, and an empty pipe fails at once',
  async () => {
    const { server, env } = await withLogins()
    const slow = server.startCli(['login', server.url, '--json'], { env, input: 'open' })
    await codeOf(slow)
    slow.child.stdin.end(server.tokens.bob)
    expect(JSON.parse(ok(await slow.done).stdout)).toMatchObject({ user: 'bob' })
    fails(await server.cli(['login', server.url], { env, input: '' }), 1, '--browser')
    for (let count = 0; count < 10; count++) await send('POST', `${server.url}/api/access/logins`)
    expect((await server.cli(['login', server.url], { env, input: 'open' })).stderr).toContain(
      'Too many logins',
    )
  },
)
