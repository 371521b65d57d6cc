/** Nothing that is somebody's is destroyed or displaced. */
import { readdir, readFile, rm, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { MiB, noise, sha256OfFile, sourceFile, tempDir } from '../../support/files'
import { bearer, create, encodeMetadata, send, store } from '../../support/http'
import { testOnce } from '../../support/once'
import { until } from '../../support/processes'
import { fails, ok, startServer } from '../../support/server'

testOnce.each([0, 20, 2 * MiB])(
  "the user's own .part file of %i bytes is kept, and the download resumes beside it",
  async (size) => {
    const server = await startServer()
    const file = await sourceFile(8 * MiB)
    await server.client().upload(file.path)
    const cwd = await tempDir()
    const mine = await sourceFile(size, { dir: cwd, name: `${file.name}.part`, seed: 2 })
    const first = server.startCli(['download', file.name, '--limit-rate', '4M'], { cwd })
    await until(async () => {
      const name = (await readdir(cwd)).find((entry) => entry.endsWith('.checkpoint'))
      return name && readFile(join(cwd, name), 'utf8')
    })
    await first.kill('SIGINT')
    expect(ok(await server.cli(['download', file.name, '--json'], { cwd })).json.resumedFrom).toBeGreaterThan(
      0,
    )
    expect((await readdir(cwd)).sort()).toEqual([file.name, mine.name])
    expect(await sha256OfFile(mine.path)).toEqual(mine.sha256)
  },
)

testOnce('a .part file without a checkpoint is taken up if it is all the start of the download', async () => {
  const server = await startServer()
  const file = await sourceFile(4 * MiB)
  const { id } = await server.client().upload(file.path)
  const output = await tempDir()
  await writeFile(join(output, `${file.name}.part`), file.content.subarray(0, 2.5 * MiB))
  expect((await server.client().download(id, { output })).resumedFrom).toBe(2 * MiB)
  expect(await readdir(output)).toEqual([file.name])
})

testOnce('two arguments that would give two files one name are refused before anything is sent', async () => {
  const server = await startServer()
  const dir = server.home
  for (const name of ['card1/DCIM/IMG_1.JPG', 'card2/DCIM/IMG_1.JPG', 'card3/DCIM/IMG_2.JPG'])
    await sourceFile(10, { dir, name, seed: name })
  for (const paths of [
    ['card1/DCIM', 'card2/DCIM'],
    ['card1/DCIM/IMG_1.JPG', 'card2/DCIM/IMG_1.JPG'],
  ])
    fails(await server.cli(['upload', ...paths]), 2, '--name')
  expect(await server.files()).toEqual([])
  ok(await server.cli(['upload', 'card1/DCIM', 'card3/DCIM']))
})

test("a name means one's own file first, and others' files are never mixed in without a word", async () => {
  const server = await startServer([], { users: { root: ['--scope', 'admin'], bob: [] } })
  const { root, bob } = server.tokens
  const put = (target, filename, text, headers = {}) =>
    store(target, Buffer.from(text), { filename }, headers)
  const invitation = await server.client({ token: root }).invite()
  await put(server, 'site/index', 'mine', bearer(root))
  for (const name of ['site/index', 'site/sent']) await put(invitation, name, 'sent')
  for (const name of ['site/index', 'site/bobs']) await put(server, name, 'bobs', bearer(bob))
  const run = async (...args) => ok(await server.cli([...args, '--quiet'], { env: { LONGHAUL_TOKEN: root } }))

  expect((await send('GET', `${server.url}/files/site/index`, bearer(root))).text).toBe('mine')
  expect(await run('download', 'site/index', '-o', '-')).toMatchObject({ stdout: 'mine', stderr: '' })
  expect((await run('download', 'site/bobs', '-o', '-')).stderr).toContain('from the user "bob"')
  const { stderr } = await run('download', 'site/')
  expect(stderr).toMatch(
    /Left out other users' files: "site\/bobs".*\n.*invitation: "site\/index~\w{8}" and 1 more/,
  )
  expect((await readdir(join(server.home, 'site'))).sort()).toEqual([
    'index',
    expect.stringMatching(/^index~/),
    'sent',
  ])
  expect((await run('download', 'site/', '--all-owners')).stderr).toContain('from the user "bob"')
  expect(await readFile(join(server.home, 'site/index'), 'utf8')).toBe('mine')
})

test("among others' files, a name means a finished one to an admin, however it was sent", async () => {
  const server = await startServer([], { users: { root: ['--scope', 'admin'], bob: [] } })
  const { root, bob } = server.tokens
  await store(await server.client({ token: bob }).invite(), Buffer.from('sent'), { filename: 'a' })
  await create(server, 9, { ...bearer(bob), 'upload-metadata': encodeMetadata({ filename: 'a' }) })
  expect((await send('GET', `${server.url}/files/a`, bearer(root))).text).toBe('sent')
})

test('a file that became a folder, and then a file again, is restored as it was last', async () => {
  const server = await startServer()
  const dir = join(server.home, 'tree')
  for (const name of ['build', 'build/out/a', 'build']) {
    await rm(dir, { recursive: true, force: true })
    await sourceFile(10, { dir, name })
    ok(await server.cli(['upload', dir]))
    for (const output of [await tempDir(), join(server.home, 'restored')]) {
      ok(await server.cli(['download', 'tree/', '-o', output, '--force']))
      expect(await readFile(join(output, name))).toEqual(noise(10))
    }
  }
  expect((await readdir(join(server.home, 'restored'))).sort()).toEqual([
    'build',
    expect.stringMatching(/^build~/),
    expect.stringMatching(/^build~/),
  ])
})
