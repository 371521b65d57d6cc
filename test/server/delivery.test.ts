import { appendFile, readdir, readFile, stat, utimes, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { MiB, noise, sha256, sha256OfFile, sourceFile, tempDir } from '../support/files'
import { bearer, hookReceiver, listen, store } from '../support/http'
import { until } from '../support/processes'
import { ok, startServer } from '../support/server'
import { describeTree, LINKS, makeTree, PLAIN } from '../support/trees'

async function delivering(args = [], options = {}) {
  const folder = await tempDir()
  const paths = new Map()
  const hook = await hookReceiver(async ({ Type, Event }) => {
    const { ID, DeliveredPath } = Event.Upload
    if (Type === 'post-finish')
      paths.set(ID, { path: DeliveredPath, sha256: await sha256OfFile(DeliveredPath).catch(String) })
  })
  const server = await startServer(['--deliver-to', folder, '--hooks-http', hook.url, ...args], options)
  /** Resolves to where the hook said that it is, once it has said so. */
  const deliver = async (filename, content, headers = {}, through = server) => {
    const id = (await store(through, Buffer.from(content), { filename }, headers)).split('/').at(-1)
    const told = await until(() => paths.get(id))
    expect(told.sha256).toBe(sha256(content))
    return told.path.slice(folder.length + 1)
  }
  return { folder, server, deliver, paths }
}

test('a folder arrives under its real names, apart for each owner, and outlives the stored files', async () => {
  const { folder, server, deliver, paths } = await delivering(['--expire-finished', '3s'], {
    users: { alice: [], bob: [] },
  })
  const tree = await makeTree({ ...PLAIN, ...LINKS })
  const { files } = await server.client({ token: server.tokens.alice }).uploadFolder(tree, { links: true })
  expect(await deliver('tree/a.txt', 'his', bearer(server.tokens.bob))).toBe('bob/tree/a.txt')
  await until(async () => (await server.files(server.tokens.alice)).length === 0 && paths.size === 6)
  const { 'bin/here': _here, out: _out, ...expected } = await describeTree(tree)
  expect(await describeTree(join(folder, 'alice/tree'))).toEqual(expected)
  expect(
    Math.abs(
      (await stat(join(folder, 'alice/tree/a.txt'))).mtimeMs - (await stat(join(tree, 'a.txt'))).mtimeMs,
    ),
  ).toBeLessThan(2)
  for (const { id, name, sha256 } of files.filter(({ id }) => paths.has(id)))
    expect(paths.get(id)).toEqual({ path: join(folder, 'alice', name), sha256 })
  expect(await deliver('tree/a.txt', 'newer', bearer(server.tokens.alice))).toBe('alice/tree/a.txt')
})

test("only the same sender's untouched older version is replaced, and an edit does not reach the stored file", async () => {
  const { folder, server, deliver } = await delivering()
  const marked = (stem) => new RegExp(`^_unowned/${stem}~[0-9a-f]{8}\\.txt$`)
  const at = (name) => join(folder, '_unowned', name)
  for (const text of ['one', 'two']) expect(await deliver('a.txt', text)).toBe('_unowned/a.txt')
  expect(await deliver('a.txt', 'guest', {}, await server.client().invite())).toMatch(marked('a'))
  const { mtime } = await stat(at('a.txt'))
  await writeFile(at('a.txt'), 'TWO')
  await utimes(at('a.txt'), mtime, mtime)
  await writeFile(at('b.txt'), 'theirs')
  expect(await deliver('a.txt', 'three')).toMatch(marked('a'))
  expect(await deliver('b.txt', 'theirs')).toBe('_unowned/b.txt')
  expect(await deliver('b.txt', 'ours')).toMatch(marked('b'))
  expect(await readFile(at('a.txt'), 'utf8')).toBe('TWO')
  expect(await readFile(at('b.txt'), 'utf8')).toBe('theirs')
  await appendFile(join(folder, await deliver('large', (await sourceFile(2 * MiB)).content)), 'edit')
  for (const { id } of await server.files()) await server.client().verify(id)
})

test('hostile names and symbolic links lead nowhere else', async () => {
  const { folder, deliver } = await delivering()
  const outside = await makeTree({ victim: 'safe' })
  await makeTree(
    {
      '_unowned/door': { link: outside },
      '_unowned/trap': { link: join(outside, 'victim') },
      '_unowned/file': 'x',
    },
    folder,
  )
  const names = [
    '../../up',
    `${outside}/victim`,
    'door/victim',
    'trap',
    'file/below',
    'a\0b\n',
    '..',
    '/',
    'x'.repeat(999),
    `${`${'d'.repeat(126)}/`.repeat(32)}end`,
  ]
  for (const [index, name] of names.entries())
    expect(await deliver(name, `${index}`), name).toMatch(/^_unowned\/(?!\.\.|door\/|trap$)/)
  expect(await readdir(folder)).toEqual(['_unowned'])
  expect(await describeTree(outside)).toEqual({ victim: sha256('safe') })
})

test('a kill during the copy leaves no part under the name, and the next start delivers it', async () => {
  const { folder, server, paths } = await delivering()
  const file = await sourceFile(60 * MiB)
  const upload = server.cli(['upload', file.path])
  const names = () => readdir(join(folder, '_unowned')).catch(() => [])
  await until(async () => (await names()).length > 0)
  await server.kill()
  // On a fast machine the copy may have been done before the kill.
  for (const name of await names())
    if (!name.endsWith('.tmp')) expect(await sha256OfFile(join(folder, '_unowned', name))).toBe(file.sha256)
  await server.start()
  ok(await upload)
  await until(() => paths.size > 0)
  expect(await names()).toEqual([file.name])
  expect([...paths.values()]).toEqual([{ path: join(folder, '_unowned', file.name), sha256: file.sha256 }])
})

test('a delivery is reported even if the stored file goes before its hook has a turn', async () => {
  const [folder, heard] = [await tempDir(), []]
  let held = null
  const hook = await listen(async (request, response) => {
    const { Type, Event } = JSON.parse(Buffer.concat(await request.toArray()))
    if (Type === 'post-finish') heard.push(Event.Upload.DeliveredPath)
    if (Type === 'post-finish' && !held) held = response
    else response.end()
  })
  const server = await startServer(['--deliver-to', folder, '--hooks-http', hook.url])
  await store(server, Buffer.from('1'), { filename: 'first' })
  await until(() => held)
  const url = await store(server, noise(2 * MiB), { filename: 'second' })
  await until(async () => (await readdir(join(folder, '_unowned'))).includes('second'))
  await server.client().remove(url)
  held.end()
  await until(() => heard.includes(join(folder, '_unowned/second')))
})
