import { join } from 'node:path'
import { Client } from 'longhaul/client'
import { afterAll, beforeAll, expect, inject, onTestFinished } from 'vitest'
import { tempDir } from './files'
import { cli, freePort, startCli, until } from './processes'
import { isOnS3, sharedStorage } from './shared-storage'

/** Runs the built `longhaul serve` on loopback, on a port that it keeps across restarts. */
export async function startServer(
  args = [],
  {
    dir = '',
    env = {},
    onEnd = onTestFinished,
    users = {},
    scheme = 'http',
    shared: given = undefined,
    bin = undefined,
    under = [],
  } = {},
) {
  const home = await tempDir(onEnd)
  const shared = given ?? (isOnS3 && inject('services') && (await sharedStorage()))
  const port = await freePort()
  const url = `${scheme}://127.0.0.1:${port}`
  const clientEnv = { LONGHAUL_SERVER: url, LONGHAUL_STATE_DIR: join(home, 'state') }
  const withEnv = (options) => ({ cwd: home, ...options, env: { ...clientEnv, ...options.env } })
  const server = {
    url,
    port,
    home,
    dir: dir || join(home, 'data'),
    process: undefined,
    tokens: {},
    bin,
    shared,
    async start(otherArgs = args, otherEnv = env) {
      const storage = shared ? shared.args() : ['--dir', this.dir]
      const running = startCli(['serve', '--port', port, ...storage, ...otherArgs], {
        env: { ...shared?.env, ...otherEnv },
        bin: server.bin,
        under,
        onEnd,
      })
      server.process = running
      await until(() => running.stderr.includes('Longhaul is at') || running.code !== undefined)
      expect(running.code, running.stderr).toBeUndefined()
    },
    kill: (signal = 'SIGKILL') => server.process.kill(signal),
    async restart(otherArgs = args, otherEnv = env) {
      await this.kill()
      await this.start(otherArgs, otherEnv)
    },
    /** A command that works on the storage, such as `token`. */
    admin: (command) =>
      cli([...command, ...(shared ? ['--database-url', shared.databaseUrl] : ['--dir', server.dir])], {
        env,
        bin: server.bin,
        onEnd,
      }),
    cli: (command, options = {}) => cli(command, withEnv(options)),
    startCli: (command, options = {}) => startCli(command, withEnv(options)),
    client(options = {}) {
      const client = new Client({ server: url, stateDir: clientEnv.LONGHAUL_STATE_DIR, ...options })
      onTestFinished(() => client.close())
      return client
    },
    get: (path, token = '') =>
      fetch(url + path, { headers: token ? { authorization: `Bearer ${token}` } : {} }),
    /** `name` has its labels, if any. NaN for one that is not there. */
    metric: async (name) =>
      Number.parseFloat((await (await server.get('/metrics')).text()).split(`\n${name} `)[1]),
    received: () => server.metric('longhaul_transferred_bytes_total{direction="upload"}'),
    files: async (token = '') => (await (await server.get('/api/files?limit=1000', token)).json()).files,
    record: async (id, token = '') => (await server.get(`/api/files/${id.split('/').at(-1)}`, token)).json(),
    ready: (id, token = '') =>
      until(async () => {
        const record = await server.record(id, token)
        return record.state === 'ready' && record
      }),
    /** The record of the first upload to get past `offset`. */
    reached: (offset, token = '') =>
      until(async () => (await server.files(token)).find((file) => file.offset >= offset)),
  }
  for (const [user, options] of Object.entries(users))
    server.tokens[user] = ok(await server.admin(['token', 'create', user, ...options])).stdout.trim()
  await server.start()
  return server
}

/** One server for a whole test file. */
export function sharedServer(args = [], options = {}) {
  const cleanUps = []
  const shared = {}
  beforeAll(async () => {
    Object.setPrototypeOf(
      shared,
      await startServer(args, { ...options, onEnd: (cleanUp) => cleanUps.unshift(cleanUp) }),
    )
  })
  afterAll(async () => {
    for (const cleanUp of cleanUps) await cleanUp()
  })
  return shared
}

/** Asserts that a command succeeded, showing its stderr if not. */
export function ok(result) {
  expect(result.code, result.stderr).toBe(0)
  return result
}

/** Asserts that a command ended with this exit code, and said why. */
export function fails(result, code, reason) {
  expect(result.stderr).toMatch(reason)
  expect(result.code, result.stderr).toBe(code)
}
