import { readdir, stat, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { durationOrDate, rate } from '../../dist/cli/values.js'
import { sourceFile, tempDir } from '../support/files'
import { listen } from '../support/http'
import { BIN, cli, needs, start, until } from '../support/processes'
import { fails, ok, startServer } from '../support/server'

async function shell() {
  const home = await tempDir()
  const env = { LONGHAUL_CONFIG_DIR: home, LONGHAUL_STATE_DIR: home }
  return {
    home,
    env,
    longhaul: (args, options = {}) => cli(args, { cwd: home, ...options, env: { ...env, ...options.env } }),
  }
}

test('a login is checked, kept privately for each server, and gives way to flags and variables', async () => {
  const [one, two] = [
    await startServer([], { users: { alice: [], bob: [] } }),
    await startServer([], { users: { carol: [] } }),
  ]
  const { home, longhaul } = await shell()
  const { path } = await sourceFile(5)
  fails(await longhaul(['login', one.url], { input: 'wrong' }), 1, 'nothing was kept')
  expect(await readdir(home)).toEqual([])
  ok(await longhaul(['login', two.url], { input: two.tokens.carol }))
  expect(
    ok(await longhaul(['login', `127.0.0.1:${one.port}/files/`], { input: `${one.tokens.alice}\r\n` }))
      .stderr,
  ).toContain('as alice')
  for (const name of ['', ...(await readdir(join(home, 'logins')))])
    expect((await stat(join(home, 'logins', name))).mode & 0o077).toBe(0)

  const ownerWith = async (args, env = {}) => {
    const { url } = ok(await longhaul(['upload', path, '--json', ...args], { env })).json
    const server = url.startsWith(one.url) ? one : two
    const records = await Promise.all(Object.values(server.tokens).map((token) => server.record(url, token)))
    return records.find(({ owner }) => owner).owner
  }
  expect(await ownerWith([])).toBe('alice')
  expect(await ownerWith(['--token', one.tokens.bob])).toBe('bob')
  expect(await ownerWith([], { LONGHAUL_TOKEN: one.tokens.bob })).toBe('bob')
  expect(await ownerWith(['--server', two.url])).toBe('carol')
  const [{ id }] = await two.files(two.tokens.carol)
  for (const env of [{}, { LONGHAUL_TOKEN: one.tokens.bob }])
    ok(await longhaul(['download', `${two.url}/files/${id}`], { env }))

  const seen = []
  const stranger = await listen(({ headers }, response) => {
    seen.push(headers.authorization)
    response.writeHead(403).end()
  })
  for (const args of [
    ['download', `${stranger.url}/x`],
    ['ls', '--server', stranger.url],
  ])
    await longhaul(args)
  expect(new Set(seen)).toEqual(new Set([undefined]))

  expect(ok(await longhaul(['logout'])).stderr).toContain(`now go to ${two.url}`)
  expect((await longhaul(['ls', '--server', one.url])).stderr).toContain('needs a token')
  ok(await longhaul(['logout', two.url]))
  expect((await longhaul(['logout'])).code).toBe(2)
})

test('in a terminal the token is asked for, and not shown', async (context) => {
  needs(context, 'script')
  const server = await startServer([], { users: { alice: [] } })
  const { env } = await shell()
  const terminal = start('script', ['-qec', `${process.execPath} ${BIN} login ${server.url}`, '/dev/null'], {
    env,
    input: 'open',
  })
  await until(() => terminal.stdout.includes('Token for'))
  terminal.child.stdin.write(`${server.tokens.alice}\r`)
  expect(ok(await terminal.done).stdout).toContain('as alice')
  expect(terminal.stdout).not.toContain(server.tokens.alice.slice(3))
})

test.for([
  ['bash', ['--norc', '-i'], ''],
  ['zsh', ['-f', '-i'], 'autoload -U compinit; compinit -u -D; '],
])('%s completes commands, options, choices and paths', async ([name, flags, setUp], context) => {
  for (const command of [name, 'script']) needs(context, command)
  const home = await tempDir()
  await writeFile(join(home, 'holiday film.mov'), '')
  await writeFile(join(home, 'script.sh'), ok(await cli(['completion', name])).stdout)
  const terminal = start('script', ['-qec', [name, ...flags].join(' '), '/dev/null'], {
    cwd: home,
    env: { HOME: home, TERM: 'xterm' },
    input: 'open',
  })
  terminal.child.stdin.write(`${setUp}source script.sh; longhaul() { echo "<$*>"; }; echo "<$((6 * 7))>"\r`)
  await until(() => terminal.stdout.includes('<42>'))
  const cases = {
    'upl\t': 'upload',
    'link ext\t': 'link extend',
    'upload --dry\t': 'upload --dry-run',
    'upload --compress au\t': 'upload --compress auto',
    'upload holi\t': 'upload holiday film.mov',
    'serve --publish holi\t': 'serve --publish holiday film.mov',
  }
  for (const [typed, completed] of Object.entries(cases)) {
    terminal.child.stdin.write(`longhaul ${typed}\r`)
    await until(() => terminal.stdout.includes(`<${completed}>`), 15_000)
  }
})

test('rates may be in bits, and a link may end on a date', async () => {
  expect(['100Mbit', '100 Mbit/s', '1.5gbps', '800bit', '10M', '10MB/s', '10MBps'].map(rate)).toEqual([
    12_500_000,
    12_500_000,
    187_500_000,
    100,
    10 * 2 ** 20,
    1e7,
    1e7,
  ])
  for (const wrong of ['2020-01-01', '2099-02-30', '2099-13-01', '31/01/2099'])
    expect(() => durationOrDate(wrong), wrong).toThrow('must be')
  const server = await startServer()
  const endOf = async (when) =>
    Date.parse(
      ok(await server.cli(['invite', '--expires', when, '--json'], { env: { TZ: 'Asia/Tokyo' } })).json
        .expiresAt,
    )
  for (const [when, expected] of [
    ['2099-01-31', '2099-01-31T14:59:59Z'],
    ['2099-01-31 18:00', '2099-01-31T09:00Z'],
    ['2099-01-31T18:00Z', '2099-01-31T18:00Z'],
  ])
    expect(Math.abs((await endOf(when)) - Date.parse(expected)), when).toBeLessThan(60_000)
})
