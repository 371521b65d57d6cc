import { expect, test } from 'vitest'
import { duration, size } from '../../dist/cli/values.js'
import { MiB, sourceFile } from '../support/files'
import { listen } from '../support/http'
import { BIN, freePort, needs, start, until } from '../support/processes'
import { fails, ok, sharedServer } from '../support/server'

const TOKEN = 'a-token-for-the-tests'
const server = sharedServer(['--token', TOKEN])
const env = { LONGHAUL_TOKEN: TOKEN }

test.each([
  [['upload', 'missing.bin'], 1, '"missing.bin": there is no such file'],
  [['upload', '-'], 2, '--name'],
  [['upload'], 2, 'paths'],
  [['upload', 'x', '--limit-rate', 'fast'], 2, '--limit-rate must be a rate'],
  [['upload', 'x', '--connections', '0'], 2, '--connections'],
  [['upload', 'x', '--retry-for', '1 fortnight'], 2, '--retry-for must be a duration'],
  [['upload', 'x', '--header', 'nocolon'], 2, '--header'],
  [['upload', 'x', '--conections', '2'], 2, 'Did you mean --connections'],
  [['download', 'nothing'], 1, 'No file has the id or name "nothing"'],
  [['download', 'nothing/'], 1, 'starts with "nothing/"'],
  [['download', 'x', '--sha256', 'abc'], 2, '--sha256'],
  [['info', '..'], 1, 'No file has'],
  [['rm', 'f'.repeat(32)], 1, 'No file has the id'],
  [['ls', '--server', 'ftp://localhost'], 2, '--server'],
  [['ls', '--token', 'wrong'], 1, 'The token is not valid'],
  [['ls', '--cacert', 'missing.pem'], 2, '--cacert'],
  [['serve', '--port', '99999'], 2, '--port'],
  [['serve', '--tls-cert', 'x'], 2, '--tls-key'],
  [['serve', '--dir', '/dev/null/x'], 1, 'Cannot use the directory'],
  [['token', 'create', 'a b'], 2, "A user's name"],
  [['uplaod'], 2, 'Did you mean upload'],
])('%j gets one clear line and exit %i', async (args, code, words) => {
  const result = await server.cli(args, { env })
  expect(result).toMatchObject({ code, stdout: '', stderr: expect.stringMatching(/^longhaul: .*\n$/) })
  expect(result.stderr).toContain(words)
})

test('a bad variable is named, and a bad secret is not echoed', async () => {
  fails(await server.cli(['serve'], { env: { LONGHAUL_OPEN: 'maybe' } }), 2, 'LONGHAUL_OPEN')
  expect(await server.cli(['ls', '--token', 'sécret'])).toMatchObject({
    code: 2,
    stderr: expect.not.stringContaining('cret'),
  })
})

test('a port in use, a wrong address and a stranger are each named', async () => {
  fails(await server.cli(['serve', '--port', server.port, '--dir', 'other']), 1, 'in use')
  const file = await sourceFile(MiB)
  const upload = (address) => server.cli(['upload', file.path, '--server', address])
  fails(await upload(`127.0.0.1:${await freePort()}`), 75, /^longhaul: .*refused.*again\.\n$/)
  const stranger = await listen((_request, response) => response.end('<html>'))
  fails(await upload(stranger.url), 1, 'not a Longhaul server')
  fails(await upload(server.url.replace('http', 'https')), 1, 'does not speak TLS')
})

test('addresses and tokens are understood as people paste them', async () => {
  for (const address of [`127.0.0.1:${server.port}`, `${server.url}/`, ` ${server.url}/files/`]) {
    ok(await server.cli(['ls', '--server', address, '--token', `${TOKEN}\r\n`]))
  }
})

test('sizes and durations are understood as people type them', () => {
  expect(['10M', '10MB', '10 MiB', '1.5g', '512', '0', '2 kb', '3B'].map(size)).toEqual([
    10 * MiB,
    1e7,
    10 * MiB,
    1536 * MiB,
    512,
    0,
    2000,
    3,
  ])
  expect(['90s', '7d', '1h30m', '250ms', '2 Minutes', '15', '1.5h'].map(duration)).toEqual([
    9e4, 6048e5, 54e5, 250, 12e4, 15e3, 54e5,
  ])
  for (const text of ['', '-1M', '1,5G', '10X', '1e3', 'M', '9999999P'])
    expect(() => size(text), text).toThrow('must be a size')
  for (const text of ['', '-1s', '1mo', '5 x', 'h', '1h5'])
    expect(() => duration(text), text).toThrow('must be a duration')
})

test('--help has examples and exit codes', async () => {
  expect(ok(await server.cli(['--help'])).stdout).toMatch(/Examples:.*Exit codes/s)
  expect(ok(await server.cli(['download', '--help'])).stdout).toMatch(/LONGHAUL_SERVER.*Examples:/s)
})

test('on a terminal, the bar shows rate and time left, and starts from the resumed offset', async (context) => {
  needs(context, 'script')
  const file = await sourceFile(16 * MiB, { name: 'bar.bin' })
  const first = server.startCli(['upload', file.path, '--limit-rate', '4M'], { env })
  await until(async () =>
    (await server.files(TOKEN)).some(({ name, offset }) => name === file.name && offset >= 8 * MiB),
  )
  await first.kill()
  const command = `"${process.execPath}" "${BIN}" upload "${file.path}" --limit-rate 6M`
  const terminalEnv = {
    ...env,
    TERM: 'xterm',
    LONGHAUL_SERVER: server.url,
    LONGHAUL_STATE_DIR: `${server.home}/state`,
  }
  const { stdout } = ok(
    await start('script', ['-qec', command, '/dev/null'], { env: terminalEnv, input: 'open' }).done,
  )
  expect(Number(/░ (\d+)%/.exec(stdout)[1])).toBeGreaterThanOrEqual(50)
  expect(stdout).toMatch(/█+░+ \d+% .* MiB\/s {2}\d+s left/)
})
