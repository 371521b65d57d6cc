/** What meets a server or a command when nobody is watching. */

import { chown, lstat, mkdir, readdir, readFile, rename, symlink, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { expect, onTestFinished, test } from 'vitest'
import { MiB, sha256OfFile, sourceFile, tempDir } from '../support/files'
import { hookReceiver, send } from '../support/http'
import { needsRoot } from '../support/mounts'
import { BIN, cli, needs, start, until } from '../support/processes'
import { ok, startServer } from '../support/server'
import { makeTree, sendBatch } from '../support/trees'

const NOBODY = 65_534

test('a new store, and a new folder to deliver to, are announced once', async () => {
  const server = await startServer(['--deliver-to', join(await tempDir(), 'incoming')])
  expect(server.process.stderr).toContain(`Made a NEW store in "${server.dir}"`)
  expect(server.process.stderr).toContain('Making a NEW folder to deliver to')
  await until(() => /"level":"warn".*NEW store/.test(server.process.stdout))
  await server.restart()
  expect(server.process.stderr).not.toContain('NEW')
  const mistyped = await cli(['token', 'create', 'alice', '--dir', join(server.home, 'dta')])
  expect(mistyped.stderr).toContain('Made a NEW store')
})

test.for(['', 'new/data'])(
  "what root writes into another user's directory/%s belongs to that user",
  async (below, context) => {
    needsRoot(context)
    const home = await tempDir()
    await chown(home, NOBODY, NOBODY)
    const dir = join(home, below)
    for (const more of [[], ['--quota', '1G', '--name', 'Alice']])
      ok(await cli(['token', 'create', 'alice', '--dir', dir, ...more]))
    const names = await readdir(dir, { recursive: true })
    expect(names).toContain('.longhaul/users/alice.json')
    for (const name of ['', ...names])
      expect(await lstat(join(dir, name)), name).toMatchObject({ uid: NOBODY, gid: NOBODY })
    expect((await startServer([], { dir })).process.stderr).toContain(`belongs to user ${NOBODY}`)
  },
)

test('under nohup the server and both transfers outlast a hang-up', async () => {
  const server = await startServer([], { under: ['nohup'] })
  const { path } = await sourceFile(4 * MiB)
  for (const args of [
    ['upload', path, '--name', 'x'],
    ['download', 'x', '-o', 'copy'],
  ]) {
    const running = server.startCli([...args, '--limit-rate', '1M'], { under: ['nohup'] })
    await until(() => running.stderr.includes('%'))
    for (const { child } of [running, server.process]) child.kill('SIGHUP')
    ok(await running.done)
  }
  expect(await sha256OfFile(join(server.home, 'copy'))).toBe(await sha256OfFile(path))
})

test('a server whose own terminal closes stops', async (context) => {
  needs(context, 'script')
  const home = await tempDir()
  const serve = `echo $$ > pid; exec ${process.execPath} ${BIN} serve --port 0`
  const terminal = start('script', ['-qec', serve, '/dev/null'], { cwd: home, input: 'open' })
  const [, url] = await until(() => /Longhaul is at (\S+)/.exec(terminal.stdout))
  const pid = Number(await readFile(join(home, 'pid'), 'utf8'))
  const isUp = () => send('GET', `${url}/healthz`).then(Boolean, () => false)
  onTestFinished(async () => void ((await isUp()) && process.kill(pid, 'SIGKILL')))
  await terminal.kill()
  await until(async () => !(await isUp()))
})

test('a published link is followed to each new edition, and never to the data directory', async () => {
  const home = await tempDir()
  const pointAt = async (target) => {
    await symlink(target, join(home, 'next'))
    await rename(join(home, 'next'), join(home, 'current'))
  }
  for (const edition of ['one', 'two']) {
    await mkdir(join(home, edition))
    for (const name of ['data', edition]) await writeFile(join(home, edition, name), edition)
  }
  await pointAt('one')
  const server = await startServer(['--publish', join(home, 'current')])
  const [{ id: oldId }] = await server.files()
  expect(await (await server.get('/files/current/data')).text()).toBe('one')
  await pointAt('two')
  expect(await (await server.get('/files/current/data')).text()).toBe('two')
  expect((await server.files()).map(({ name }) => name).sort()).toEqual(['current/data', 'current/two'])
  expect((await server.get(`/files/${oldId}`)).status).toBe(404)
  await pointAt(server.dir)
  expect((await server.get('/api/tree?prefix=current/')).status).toBe(503)
})

test('the next page of a large published folder is of the edition that stands now', async () => {
  const home = await makeTree({
    ...Object.fromEntries(Array.from({ length: 2001 }, (_, index) => [`one/${index}`, 0])),
    'two/z': 1,
    current: { link: 'one' },
  })
  const server = await startServer(['--publish', join(home, 'current')])
  const pageAfter = async (cursor) =>
    (await server.get(`/api/folder?prefix=current/&cursor=${cursor}`)).json()
  const { cursor } = await pageAfter('')
  await symlink('two', join(home, 'next'))
  await rename(join(home, 'next'), join(home, 'current'))
  expect(await pageAfter(cursor)).toMatchObject({ files: [{ name: 'current/z' }], cursor: null })
})

test('after a restart too, hooks that were pending go out a sender at a time', async () => {
  const names = []
  const receiver = await hookReceiver(({ Event }, response, { url }) => {
    if (url === '/up') names.push(Event.Upload.MetaData.filename)
    else response.statusCode = 500
  })
  const hooksTo = (path) => ['--hooks-http', receiver.url + path, '--hooks-events', 'post-finish']
  const server = await startServer(hooksTo('/down'), { users: { alice: [], bob: [] } })
  for (const [user, length] of Object.entries({ alice: 300, bob: 5 })) {
    const files = Array.from({ length }, (_, index) => [`${user} ${index}`, ''])
    await sendBatch(server, files, server.tokens[user])
  }
  await server.restart(hooksTo('/up'))
  await until(() => names.length >= 305)
  expect(names.findLastIndex((name) => name.startsWith('bob'))).toBeLessThan(100)
})
