/** With no flag, across a path that TCP feels. How fast it goes is for `bench/` to say. */
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { expect, test } from 'vitest'
import { FAR_ADDRESS, openPath } from '../../dist/devtools/path.js'
import { MiB, sha256OfFile, sourceFile, tempDir } from '../support/files'
import { sandbox } from '../support/peers'
import { needs, run, startCli, until } from '../support/processes'
import { ok } from '../support/server'

const LOSSY = { roundTrip: 100, loss: 1, mbit: 60 }

async function across(context, shape) {
  needs(context, 'root, to make network namespaces', process.platform === 'linux' && process.getuid() === 0)
  for (const command of ['ip', 'cc']) needs(context, command)
  const [path, cwd] = [await openPath(sandbox(), shape), await tempDir()]
  const server = startCli(['serve', '--host', FAR_ADDRESS, '--open'], { cwd, under: path.far })
  await until(() => server.stderr.includes('Longhaul is at'))
  const env = { LONGHAUL_SERVER: `${FAR_ADDRESS}:1080`, LONGHAUL_STATE_DIR: join(cwd, 'state') }
  const [program, ...near] = path.near
  const ports = async () =>
    (await run(program, [...near, 'ss', '-Htn', 'state', 'established'])).stdout.match(/(?<=\.1:)\d+/g) ?? []
  return {
    path,
    cwd,
    ports,
    command: (...args) => startCli([...args, '--json'], { cwd, env, under: path.near }),
  }
}

test('under loss the pool grows, and replaces its connections after the path was dead', {
  timeout: 240_000,
}, async (context) => {
  const { path, cwd, ports, command } = await across(context, LOSSY)
  const file = await sourceFile(48 * MiB)
  for (const args of [
    ['upload', file.path],
    ['download', file.name],
  ]) {
    // No connection is given up for its silence alone.
    const running = command(...args, '--stall-timeout', '1h')
    await until(async () => (await ports()).length > 16)
    await path.reshape({ ...LOSSY, loss: 100 })
    const before = await ports()
    await until(() => running.stderr.includes('has stopped answering'))
    await path.reshape(LOSSY)
    await until(async () => {
      const now = await ports()
      return now.length > 8 && now.filter((port) => before.includes(port)).length < before.length / 2
    })
    const { json } = ok(await running.done)
    expect(json).toMatchObject({ verified: true, sha256: file.sha256 })
    expect(json.connections).toBeGreaterThan(8)
  }
  expect(await sha256OfFile(join(cwd, file.name))).toBe(file.sha256)
})

test('on a line that one connection fills, it comes down to a few', async (context) => {
  const { ports, command } = await across(context, { roundTrip: 60, loss: 0, mbit: 10 })
  const running = command('upload', (await sourceFile(128 * MiB)).path)
  await until(async () => (await ports()).length > 4)
  await until(async () => (await ports()).length <= 4, 75_000)
  expect(running.code).toBeUndefined()
})

test('a command that was suspended does not blame the server', async (context) => {
  const { ports, command } = await across(context, { roundTrip: 30, loss: 0, mbit: 40 })
  const running = command('upload', (await sourceFile(20 * MiB)).path)
  await until(async () => (await ports()).length > 4)
  await sleep(1000)
  running.child.kill('SIGSTOP')
  await sleep(5500)
  running.child.kill('SIGCONT')
  expect(ok(await running.done).stderr).not.toContain('has stopped answering')
})
