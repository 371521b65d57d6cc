import { cp, readdir, readFile, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { tempDir } from '../support/files'
import { freePort, needs, ROOT, run, start, until } from '../support/processes'
import { ok, startServer } from '../support/server'

const PROGRAM = `
import { Client, IntegrityError, type TransferResult } from 'longhaul/client'
import { serve } from 'longhaul/server'

const server = await serve({ dir: 'data', port: 0 })
server.events.on('finished', (file) => console.log(file.name.toUpperCase()))
const result: TransferResult = await new Client({ server: server.url }).upload(['hello'], { name: 'typed' })
// @ts-expect-error
const wrong: string = result.size
console.log(result.verified, wrong, IntegrityError.name, (await fetch(server.url + '/assets/app.js')).status)
await server.close()
`

test('a default start loads none of the cluster code', async () => {
  const server = await startServer([], { env: { NODE_DEBUG: 'esm,module' } })
  const { stderr } = server.process
  expect(stderr).not.toMatch(/@aws-sdk|node_modules\/pg/)
  // A bundle names each of its modules in a comment.
  const bundles = [...new Set(stderr.match(/dist\/cli\/server\/[\w-]+\.js/g))]
  const code = (await Promise.all(bundles.map((name) => readFile(join(ROOT, name), 'utf8')))).join()
  expect(['disk', 'cluster', 's3'].filter((store) => code.includes(`// dist/storage/${store}/`))).toEqual([
    'disk',
  ])
})

// It installs from the npm registry, four times over.
test('a fresh clone starts, and installs from its pack and its git URL', {
  timeout: 900_000,
}, async (context) => {
  needs(context, 'git')
  const clone = await tempDir()
  const tracked = ok(await run('git', ['ls-files', '-z'], { cwd: ROOT }))
    .stdout.split('\0')
    .filter(Boolean)
  for (const name of tracked) await cp(join(ROOT, name), join(clone, name))
  const author = ['-c', 'user.name=test', '-c', 'user.email=test@localhost']
  for (const args of [['init'], ['add', '.'], [...author, 'commit', '-m', 'all']])
    ok(await run('git', args, { cwd: clone }))

  const port = await freePort()
  // In a group of its own, because npm passes no signal on to the server.
  const started = start('npm', ['start'], {
    cwd: clone,
    env: { LONGHAUL_PORT: port },
    detached: true,
    onEnd: () => {},
  })
  try {
    await until(() => started.stderr.includes('Longhaul is at') || started.code !== undefined, 400_000)
    expect((await fetch(`http://127.0.0.1:${port}/healthz`)).status).toBe(200)
  } finally {
    process.kill(-started.child.pid, 'SIGKILL')
  }

  ok(await run('npm', ['pack'], { cwd: clone }))
  const pack = (await readdir(clone)).find((name) => name.endsWith('.tgz'))
  const prefix = await tempDir()
  ok(
    await run(
      'npm',
      ['install', '--global', '--prefix', prefix, '--no-audit', '--prefer-offline', `./${pack}`],
      { cwd: clone },
    ),
  )
  expect(ok(await run(join(prefix, 'bin/longhaul'), ['--help'])).stdout).toContain('upload')
  for (const source of [join(clone, pack), `git+file://${clone}`]) {
    const cwd = await tempDir()
    await writeFile(join(cwd, 'package.json'), '{"type":"module"}')
    await writeFile(join(cwd, 'program.ts'), PROGRAM)
    ok(await run('npm', ['install', '--no-audit', '--prefer-offline', source], { cwd }))
    expect(ok(await run(join(cwd, 'node_modules/.bin/longhaul'), ['--help'], { cwd })).stdout).toContain(
      'upload',
    )
    const compiled = await run(
      `${ROOT}node_modules/.bin/tsc`,
      ['--strict', '--module', 'nodenext', '--types', 'node', 'program.ts'],
      { cwd },
    )
    expect(compiled).toMatchObject({ code: 0, stdout: '' })
    expect(ok(await run(process.execPath, ['program.js'], { cwd })).stdout).toBe(
      'TYPED\ntrue 5 IntegrityError 200\n',
    )
  }
})
