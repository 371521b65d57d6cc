import { existsSync } from 'node:fs'
import { writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { MiB, sourceFile } from '../support/files'
import { LIMITS, npmCache, ON_HOST, openPodman } from '../support/podman'
import { cli, freePort, needs, ROOT, run, startCli, until } from '../support/processes'
import { ok } from '../support/server'

const TOKEN = 'a-long-secret'
const isUp = (url) =>
  until(() =>
    fetch(`${url}/healthz`).then(
      ({ ok }) => ok,
      () => false,
    ),
  )

test('the image builds, is healthy, keeps an upload through a kill, and starts from the Compose file', {
  timeout: 600_000,
}, async (context) => {
  needs(context, 'docker-compose')
  const { podman, startPodman, home } = await openPodman(context)
  // The default format of images has no health check.
  await podman(
    'build',
    '--pull=never',
    '--format=docker',
    '--layers=false',
    ...ON_HOST,
    `--volume=${await npmCache()}:/root/.npm:O`,
    '--tag=longhaul',
    ROOT,
  )

  const port = await freePort()
  const url = `http://127.0.0.1:${port}`
  const variables = { LONGHAUL_HOST: '127.0.0.1', LONGHAUL_PORT: String(port), LONGHAUL_TOKEN: TOKEN }
  const settings = Object.entries(variables).map(([name, value]) => `--env=${name}=${value}`)
  const begin = async (name) => {
    await podman(
      'run',
      '--detach',
      '--pull=never',
      ...ON_HOST,
      ...settings,
      '--volume=files:/data',
      `--name=${name}`,
      'localhost/longhaul',
    )
    await isUp(url)
  }
  await begin('first')
  await podman('healthcheck', 'run', 'first')
  expect(await podman('exec', 'first', 'node', '-p', '[process.getuid(), process.version].join()')).toMatch(
    /^1000,v24\./,
  )
  expect(await (await fetch(url)).text()).toContain('<title>Longhaul')
  const env = {
    LONGHAUL_SERVER: url,
    LONGHAUL_STATE_DIR: home,
    LONGHAUL_TOKEN: await podman('exec', 'first', 'longhaul', 'token', 'create', 'alice'),
  }
  const file = await sourceFile(40 * MiB)
  const upload = startCli(['upload', file.path, '--limit-rate', '5M', '--json'], { env })
  const record = async () =>
    (await (await fetch(`${url}/api/files`, { headers: { authorization: `Bearer ${TOKEN}` } })).json())
      .files[0]
  const before = await until(async () => (await record())?.offset > MiB && record())
  upload.child.kill('SIGSTOP')
  await podman('kill', 'first')
  await podman('rm', '--force', 'first')
  await begin('second')
  expect(await record()).toMatchObject({ id: before.id, state: 'receiving' })
  expect((await record()).offset).toBeGreaterThanOrEqual(before.offset)
  upload.child.kill('SIGCONT')
  expect(ok(await upload.done).json).toMatchObject({ id: before.id, sha256: file.sha256, verified: true })
  ok(await cli(['verify', file.name, file.path], { env }))
  await podman('stop', 'second')
  expect(await podman('inspect', '--format={{.State.ExitCode}}', 'second')).toBe('0')

  const socket = join(home, 'podman.sock')
  startPodman('system', 'service', '--time=0', `unix://${socket}`)
  await until(() => existsSync(socket))
  const compose = async (...args) =>
    ok(
      await run('docker-compose', ['--project-name=trial', ...args], {
        cwd: ROOT,
        env: { DOCKER_HOST: `unix://${socket}`, LONGHAUL_TOKEN: TOKEN },
      }),
    ).stdout
  expect((await compose('--profile=cluster', 'config', '--services')).trim().split('\n').sort()).toEqual([
    'balancer',
    'longhaul',
    'node',
    'postgres',
  ])
  // On the host's network, on loopback, and so without its published port.
  await writeFile(
    join(home, 'as-written.yml'),
    (await compose('config')).replace(/^ {4}ports:\n( {4}[- ] .*\n)+/gm, ''),
  )
  const longhaul = {
    image: 'localhost/longhaul',
    network_mode: 'host',
    ulimits: LIMITS,
    environment: variables,
  }
  await writeFile(join(home, 'here.yml'), JSON.stringify({ services: { longhaul } }))
  await compose(
    `--file=${join(home, 'as-written.yml')}`,
    `--file=${join(home, 'here.yml')}`,
    'up',
    '--detach',
    '--no-build',
  )
  await isUp(url)
  expect(
    ok(await cli(['upload', file.path, '--json'], { env: { ...env, LONGHAUL_TOKEN: TOKEN } })).json.verified,
  ).toBe(true)
})
