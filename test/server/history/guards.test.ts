/** The guards around a mirror hold where features meet: keys, invitations, other users, patterns and several operands. */
import { readdir, readFile, rm } from 'node:fs/promises'
import { join } from 'node:path'
import { expect } from 'vitest'
import { newAgeKey } from '../../support/age'
import { rot } from '../../support/damage'
import { testOnce } from '../../support/once'
import { ok, startServer } from '../../support/server'
import { describeTree, jsonLines, makeTree, namesOn } from '../../support/trees'

const needsKey = { code: 1, stderr: expect.stringContaining('Give the key') }

testOnce("a forgotten key is noticed for a guest's files, and after a plain upload", async (context) => {
  const [server, key] = [await startServer(), await newAgeKey(context)]
  const dir = await makeTree({ a: 'a', b: 'b' })
  const { url } = await server.client().invite({ into: 'inbox/' })
  await server.client({ server: url }).uploadFolder(dir, { encryptTo: [key.recipient] })
  ok(await server.cli(['download', 'inbox/', '--identity', key.path]))
  expect(await server.cli(['download', 'inbox/', '--delete'])).toMatchObject(needsKey)

  await server.client().uploadFolder(dir, { encryptTo: [key.recipient] })
  await server.client().uploadFolder(await makeTree({ c: 'c' }, dir))
  expect(await server.cli(['upload', dir, '--delete'])).toMatchObject(needsKey)

  const guest = server.client({ server: (await server.client().invite({ into: 'tree/' })).url })
  await guest.uploadFolder(await makeTree({ w: 'w', x: 'x', y: 'y', z: 'z' }))
  expect(await server.cli(['download', 'tree/', '-o', dir, '--delete'])).toMatchObject(needsKey)
})

testOnce(
  "other users' files of that name say nothing of whether an admin's folder is encrypted",
  async (context) => {
    const server = await startServer([], { users: { root: ['--scope', 'admin'], bob: [] } })
    const [admin, bob] = [server.tokens.root, server.tokens.bob].map((token) => server.client({ token }))
    const encryptTo = [(await newAgeKey(context)).recipient]
    const [own, other] = [await makeTree({ a: 'a' }), await makeTree({ x: 'x', y: 'y', z: 'z' })]
    await admin.uploadFolder(own, { name: 'sealed', encryptTo })
    await bob.uploadFolder(other, { name: 'sealed' })
    await expect(admin.uploadFolder(own, { name: 'sealed', delete: true })).rejects.toThrow('Give the key')
    await admin.uploadFolder(own, { name: 'plain' })
    await bob.uploadFolder(other, { name: 'plain', encryptTo })
    expect((await admin.uploadFolder(own, { name: 'plain', delete: true })).failures).toEqual([])
    expect((await admin.verifyFolder('plain/', { localFolder: own })).verified).toBe(true)
  },
)

testOnce('verify uses a key from the environment only where it is needed', async (context) => {
  const [server, key] = [await startServer(), await newAgeKey(context)]
  const dir = await makeTree({ a: 'a' })
  await server.client().uploadFolder(dir, { name: 'plain' })
  await server.client().uploadFolder(dir, { name: 'sealed', encryptTo: [key.recipient] })
  const file = join(dir, 'a')
  const { id } = await server.client().info('sealed/a.age')
  const verify = (...operands) =>
    server.cli(['verify', ...operands], { env: { LONGHAUL_IDENTITY: key.path } })
  ok(await server.cli(['download', id, '-o', 'copy']))
  for (const operands of [
    ['sealed/'],
    ['sealed/', dir],
    ['sealed/a', file],
    [id, file],
    [id, 'copy'],
    ['plain/', dir],
    ['plain/a'],
  ])
    ok(await verify(...operands))
  // With a key at hand it checks the newer of a plain and an encrypted file. A download takes the encrypted one, and warns.
  await server.client().upload([Buffer.from('newer')], { name: 'plain/a', encryptTo: [key.recipient] })
  expect((await verify('plain/a', file)).code).toBe(3)
  const download = async (name) => ok(await server.cli(['download', name, '-o', '-', '--identity', key.path]))
  const guest = server.client({ server: (await server.client().invite({ into: 'sealed/' })).url })
  await guest.upload([Buffer.from('g')], { name: 'a' })
  for (const name of ['plain/a', 'sealed/a']) expect((await download(name)).stderr).not.toContain('is newer')
  await server.client().upload([Buffer.from('newest')], { name: 'plain/a' })
  const warned = { stderr: expect.stringContaining('is newer, and not encrypted') }
  expect(ok(await verify('plain/a')).stdout).toContain('plain/a is intact')
  expect(await download('plain/a')).toMatchObject({ stdout: 'newer', ...warned })
})

testOnce(
  "a forgotten key is noticed by the last of one's files, among more of a guest's",
  async (context) => {
    const [server, encryptTo] = [await startServer(), [(await newAgeKey(context)).recipient]]
    const files = (folder, count) =>
      Object.fromEntries(Array.from({ length: count }, (_, index) => [`${folder}/${index}`, 'x']))
    await server.client().uploadFolder(await makeTree({ ...files('a', 300), z: 'z' }), { encryptTo })
    const guest = server.client({ server: (await server.client().invite({ into: 'tree/' })).url })
    await guest.uploadFolder(await makeTree(files('b', 310)))
    const output = await makeTree({ z: 'edited' })
    expect(await server.cli(['download', 'tree/', '-o', output, '--delete'])).toMatchObject(needsKey)
  },
)

testOnce("one encrypted file of one's own leaves a plain inbox plain", async (context) => {
  const [server, encryptTo] = [await startServer(), [(await newAgeKey(context)).recipient]]
  const guest = server.client({ server: (await server.client().invite({ into: 'inbox/' })).url })
  await guest.uploadFolder(await makeTree({ x: 'x', y: 'y', z: 'z' }))
  ok(await server.cli(['download', 'inbox/']))
  await server.client().upload([Buffer.from('n')], { name: 'inbox/note', encryptTo })
  ok(await server.cli(['download', 'inbox/', '--delete']))
  expect(await readdir(join(server.home, 'inbox'))).toContain('note.age')
})

testOnce(
  'no folder becomes a mirror by a link among several, a failed run, or a detour in its path',
  async (context) => {
    const [server, key, wrong] = [await startServer(), await newAgeKey(context), await newAgeKey(context)]
    const client = server.client()
    await client.uploadFolder(await makeTree({ same: 'x' }), { name: 'Documents' })
    await client.uploadFolder(await makeTree({ a: 'a' }), { name: 'sealed', encryptTo: [key.recipient] })
    const cwd = await makeTree({
      'home/Documents/same': 'y',
      'home/Documents/1': '1',
      'home/Documents/2': '2',
    })
    const before = await describeTree(cwd)
    const { url } = await client.share('Documents/')
    for (const [command, refusal] of [
      [[url, 'sealed/', '-o', 'home', '--exclude', '*.age'], 'with -o'],
      [['sealed/', '-o', 'nope/../home/Documents', '--identity', key.path], '--force'],
    ])
      expect((await server.cli(['download', ...command, '--delete'], { cwd })).stderr).toContain(refusal)
    const download = (path, ...more) =>
      server.cli(['download', 'sealed/', '-o', 'home/Documents', '--identity', path, ...more], { cwd })
    expect((await download(wrong.path)).code).toBe(1)
    expect((await download(key.path, '--delete')).stderr).toContain('--force')
    expect(await describeTree(cwd)).toMatchObject(before)
  },
)

testOnce(
  'patterns that only include work for several folders, and for an encrypted mirror',
  async (context) => {
    const [server, key] = [await startServer(), await newAgeKey(context)]
    const cwd = await makeTree({ 'one/a.jpg': 'a', 'one/b.jpg': 'b', 'one/c.txt': 'c', 'two/d.jpg': 'd' })
    const patterns = ['*', '!*/', '!*.jpg'].flatMap((pattern) => ['--exclude', pattern])
    const mirror = () =>
      server.cli(['upload', 'one', 'two', '--delete', '--encrypt-to', key.recipient, ...patterns], { cwd })
    ok(await mirror())
    await rm(join(cwd, 'one/b.jpg'))
    ok(await mirror())
    ok(await server.cli(['upload', 'one', 'two', '--exclude', '/*', '--exclude', '!/c.txt'], { cwd }))
    expect(await namesOn(server)).toEqual(
      expect.arrayContaining(['one/a.jpg.age', 'one/c.txt', 'two/d.jpg.age']),
    )
    expect(await namesOn(server)).not.toContain('one/b.jpg.age')
  },
)

testOnce(
  'a pattern that names a stored file spares it, whatever an earlier one includes',
  async (context) => {
    const [server, encryptTo] = [await startServer(), [(await newAgeKey(context)).recipient]]
    const dir = await makeTree({ 'photos/a': 'a', 'photos/old': 'o', 'photos/gone': 'g' })
    await server.client().uploadFolder(dir, { encryptTo })
    for (const name of ['old', 'gone']) await rm(join(dir, 'photos', name))
    await server
      .client()
      .uploadFolder(dir, { encryptTo, delete: true, exclude: ['/*', '!/photos', 'old.age'] })
    expect(await namesOn(server)).toEqual(['tree/photos/a.age', 'tree/photos/old.age'])
  },
)

testOnce('anchored patterns choose among several folders', async () => {
  const server = await startServer()
  const cwd = await makeTree({ 'docs/a': 'a', 'drafts/b': 'b', 'secret/c': 'c' })
  const patterns = ['d*', '!/docs', '/secret'].flatMap((pattern) => ['--exclude', pattern])
  ok(await server.cli(['upload', 'docs', 'drafts', 'secret', ...patterns], { cwd }))
  expect(await namesOn(server)).toEqual(['docs/a'])
})

testOnce('a pattern for every subfolder drops none of several folders', async () => {
  const server = await startServer()
  const cwd = await makeTree({ 'a/top': 'a', 'a/sub/x': 'x', 'b/top': 'b' })
  ok(await server.cli(['upload', 'a', 'b', '--exclude', '*/'], { cwd }))
  expect(await namesOn(server)).toEqual(['a/top', 'b/top'])
  ok(await server.cli(['download', 'a/', 'b/', '-o', 'out', '--exclude', '*/']))
  expect(await readdir(join(server.home, 'out'))).toEqual(['a', 'b'])
})

testOnce('a star does not drop a file for the folder in its path', async () => {
  const server = await startServer()
  const cwd = await makeTree({ 'd/a.jpg': 'a', 'd/b.txt': 'b', 'e/c.jpg': 'c' })
  const patterns = ['*', '!*.jpg', 'e/'].flatMap((pattern) => ['--exclude', pattern])
  ok(await server.cli(['upload', 'd/a.jpg', 'd/b.txt', 'e/c.jpg', ...patterns], { cwd }))
  ok(await server.cli(['upload', 'd/b.txt', '--exclude', '*/'], { cwd }))
  expect(await namesOn(server)).toEqual(['a.jpg'])
})

testOnce('an output that ends in a slash is a folder, after a detour too', async () => {
  const server = await startServer()
  await server.client().upload([Buffer.from('g')], { name: 'g' })
  ok(await server.cli(['download', 'g', '-o', 'nope/../new/']))
  expect(await readFile(join(server.home, 'new/g'), 'utf8')).toBe('g')
})

testOnce('--max-delete counts for all of the operands together', async () => {
  const server = await startServer()
  for (const name of ['one', 'two'])
    await server.client().uploadFolder(await makeTree({ a: 'a', b: 'b', stays: 's' }), { name })
  const cwd = await makeTree({ 'one/stays': 's', 'two/stays': 's' })
  expect((await server.cli(['upload', 'one', 'two', '--delete', '--max-delete', '3'], { cwd })).code).toBe(1)
  expect(await namesOn(server)).toEqual(['one/stays', 'two/b', 'two/stays'])
})

testOnce(
  "a download's dry run names what the run deletes, where kinds change and folders hold excluded files",
  async () => {
    const server = await startServer()
    const source = await makeTree({ link: { link: 'same' }, same: 's', file: 'f', 'folder/x': 'x' })
    await server.client().uploadFolder(source, { links: true })
    const output = await makeTree({
      link: 'l',
      same: 's',
      'file/': '',
      folder: 'f',
      'old/deep/a.log': 'a',
      z: 'z',
    })
    const deletions = async (...more) => {
      const command = [
        'download',
        'tree/',
        '-o',
        output,
        '--delete',
        '--links',
        '--exclude',
        '*.log',
        '--json',
      ]
      return jsonLines(ok(await server.cli([...command, ...more]))).filter(
        ({ action }) => action === 'delete',
      )
    }
    expect((await deletions('--dry-run')).filter(({ name }) => !name.endsWith('file/'))).toHaveLength(3)
    expect(await deletions()).toHaveLength(3)
    expect(await readdir(output)).toEqual(['file', 'folder', 'link', 'old', 'same'])
    expect(await readFile(join(output, 'old/deep/a.log'), 'utf8')).toBe('a')
  },
)

testOnce(
  'verify does not take a file for the link that is stored, nor a dry run a damaged file for a sound one',
  async () => {
    const server = await startServer()
    const client = server.client()
    const [{ id }] = (
      await client.uploadFolder(await makeTree({ a: 'a', x: { link: 'a' } }), { links: true })
    ).files
    const { differences } = await client.verifyFolder('tree/', {
      localFolder: await makeTree({ a: 'a', x: 'data' }),
    })
    expect(differences).toEqual([{ kind: 'different', path: 'x' }])
    await rot(server, id)
    await client.verifyFolder('tree/')
    expect((await server.cli(['download', 'tree/a', '--dry-run'])).code).toBe(3)
  },
)
