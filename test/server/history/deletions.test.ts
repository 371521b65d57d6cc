/** A deletion takes only what was meant. */
import { readdir, readFile, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { describe, expect, test } from 'vitest'
import { newAgeKey } from '../../support/age'
import { KiB, MiB, sourceFile } from '../../support/files'
import { create, encodeMetadata, hookReceiver, patch, send } from '../../support/http'
import { describeOnce, testOnce } from '../../support/once'
import { fails, ok, startServer } from '../../support/server'
import { describeTree, jsonLines, makeTree, manyFiles, namesOn, storedUnder } from '../../support/trees'

const retire = async (server, names, keep = 60) =>
  (await send('POST', `${server.url}/api/retirements`, {}, JSON.stringify({ keep, names }))).json

describe('a removal states its reason', () => {
  test('of two mirrors that each keep their own version, only the one with the newer is obeyed', async () => {
    const server = await startServer()
    for (const content of ['one', 'two']) await server.client().uploadFolder(await makeTree({ x: content }))
    const [newer, older] = await storedUnder(server)
    const answers = await Promise.all([
      retire(server, [{ versions: [newer], while: older.id }], 0),
      retire(server, [{ versions: [older], while: newer.id }], 0),
    ])
    expect(answers.map(({ kept }) => kept)).toEqual([[newer.id], []])
    expect(await storedUnder(server)).toEqual([newer])
  })

  test('a version stays for one that is gone, unfinished or of another name; and so does one finished since', async () => {
    const server = await startServer()
    const metadata = { 'upload-metadata': encodeMetadata({ filename: 'x' }) }
    await send('PUT', `${server.url}/files/x`, {}, 'old')
    const unfinished = await create(server, 1, metadata)
    await send('PUT', `${server.url}/files/y`, {}, 'other')
    const [begun, old, other] = await storedUnder(server)
    for (const id of ['0'.repeat(32), begun.id, other.id])
      expect((await retire(server, [{ versions: [old], while: id }])).kept).toEqual([old.id])
    await patch(unfinished, 0, 'n')
    await server.ready(unfinished)
    expect((await retire(server, [{ versions: [begun] }])).kept).toEqual([begun.id])
    expect(await namesOn(server)).toEqual(['x', 'x', 'y'])
  })

  test('a mirror keeps the files that a hook has renamed', async () => {
    const hook = await hookReceiver(({ Event }) => {
      const { MetaData } = Event.Upload
      return { ChangeFileInfo: { MetaData: { ...MetaData, filename: MetaData.filename.toLowerCase() } } }
    })
    const server = await startServer(['--hooks-http', hook.url])
    const dir = await makeTree({ SMALL: 'x', LARGE: 2 * MiB })
    for (const _night of [1, 2, 3]) {
      await server.client().uploadFolder(dir, { delete: true, keep: 0 })
      expect(await namesOn(server)).toEqual(['tree/large', 'tree/small'])
    }
  })
})

describe('an upload', () => {
  test('from the wrong source says so even under --quiet, with a way back that works', async () => {
    const server = await startServer()
    const dir = await makeTree({ ...manyFiles(9), index: 'right', 'void/': '', link: { link: 'index' } })
    ok(await server.cli(['upload', dir, '--links', '--delete']))
    const { stderr } = ok(
      await server.cli(['upload', await makeTree({ index: 'wrong' }), '--links', '--delete', '--quiet']),
    )
    expect(stderr).toContain('removed most of "tree/": 10 of its 11 files')
    ok(await server.cli(['download', 'tree/', '--links', '--as-of', /--as-of (\S+)/.exec(stderr)[1]]))
    expect(await describeTree(join(server.home, 'tree'))).toEqual(await describeTree(dir))
  })

  test.each(['a file', 'a pipe'])(
    'of %s with --delete leaves one version, and a dry run says which would go',
    async (source) => {
      const server = await startServer()
      const client = server.client()
      for (const name of ['dump.sql', 'dump.sql', 'dump.sql.bak', 'dump.sql/inner'])
        await client.upload([Buffer.from('old')], { name })
      const file = await sourceFile(200 * KiB, { name: 'dump.sql' })
      const upload = (...more) =>
        server.cli(
          ['upload', source === 'a file' ? file.path : '-', '--name', 'dump.sql', '--delete', ...more],
          { input: file.content },
        )
      expect(ok(await upload('--dry-run')).stdout).toBe(
        `upload dump.sql\n${'delete an old version of dump.sql\n'.repeat(2)}`,
      )
      expect(await namesOn(server)).toHaveLength(4)
      ok(await upload())
      expect(await namesOn(server)).toEqual(['dump.sql', 'dump.sql.bak', 'dump.sql/inner'])
      expect((await client.info('dump.sql')).sha256).toBe(file.sha256)
    },
  )

  testOnce('in a dry run tells an old version from a file that goes', async () => {
    const server = await startServer()
    await server.client().uploadFolder(await makeTree({ db: '1', gone: 'g' }))
    const { stdout } = ok(await server.cli(['upload', await makeTree({ db: '2' }), '--delete', '--dry-run']))
    expect(stdout).toBe('upload tree/db\ndelete an old version of tree/db\ndelete tree/gone\n')
  })

  testOnce(
    'takes a pattern that starts with # or ends in a space as it is, and applies patterns to its operands',
    async () => {
      const server = await startServer()
      const dir = await makeTree({ '#recycle/x': 'x', 'odd ': 'x', 'cafe\u0301': 'x', keep: 'k' })
      await server.client().uploadFolder(dir)
      const exclude = ['#recycle', 'odd ', 'caf\u00e9']
      await server.client().uploadFolder(await makeTree({ keep: 'k' }), { delete: true, exclude })
      expect(await namesOn(server)).toHaveLength(4)

      const cwd = await makeTree({
        'a.key': 'x',
        'b.txt': 'x',
        'secrets/c': 'x',
        'tool/tool': 'x',
        'tool/main.c': 'x',
      })
      ok(
        await server.cli(
          ['upload', 'a.key', 'b.txt', 'secrets', '--exclude', '*.key', '--exclude', 'secrets/'],
          { cwd },
        ),
      )
      ok(await server.cli(['upload', 'tool', '--exclude', 'tool'], { cwd }))
      expect((await namesOn(server)).filter((name) => !name.startsWith('tree/'))).toEqual([
        'b.txt',
        'tool/main.c',
      ])
      ok(await server.cli(['download', 'b.txt', 'tool', '-o', 'down/', '--exclude', '*.txt']))
      expect(await readdir(join(server.home, 'down'))).toEqual(['tool'])
    },
  )
})

test.each([0, 2, 4])(
  '--max-delete %i stops there and fails, in both directions and in a dry run',
  async (most) => {
    const server = await startServer()
    const all = { a: 'a', b: 'b', c: 'c', d: 'd', keep: 'old' }
    await server.client().uploadFolder(await makeTree(all))
    const [source, output] = [await makeTree({ keep: 'new' }), await makeTree(all)]
    const run = async (...command) => {
      const result = await server.cli([...command, '--delete', '--max-delete', most, '--json'])
      expect(result.code, result.stderr).toBe(most < 4 ? 1 : 0)
      if (most < 4) expect(result.stderr).toContain(`left ${4 - most} more`)
      expect(
        jsonLines(result).filter(({ action, isOldVersion }) => action === 'delete' && !isOldVersion),
      ).toHaveLength(most)
    }
    await run('upload', source, '--dry-run')
    await run('upload', source)
    expect(await namesOn(server)).toHaveLength(5 - most)
    await server.client().uploadFolder(source, { delete: true })
    await run('download', 'tree/', '-o', output, '--dry-run')
    await run('download', 'tree/', '-o', output)
    expect(await readdir(output)).toHaveLength(5 - most)
    expect(await readFile(join(output, 'keep'), 'utf8')).toBe('new')
  },
)

describeOnce('a download with --delete', () => {
  test('refuses a folder that is not its mirror, each time, and before it changes anything', async () => {
    const server = await startServer()
    for (const name of ['photos', 'docs'])
      await server.client().uploadFolder(await makeTree({ [`${name}.txt`]: 'x' }), { name })
    const nas = await makeTree({ 'other/precious': 'p' })
    ok(await server.cli(['download', 'photos', 'docs', '-o', `${nas}/`, '--delete']))
    const before = await describeTree(nas)
    for (const more of [[], [], ['--dry-run']])
      fails(await server.cli(['download', 'photos', '-o', `${nas}/`, '--delete', ...more]), 1, '--force')
    expect(await describeTree(nas)).toEqual(before)

    // A folder that it has downloaded into may change altogether.
    await server.client().uploadFolder(await makeTree({ fresh: 'x' }), { name: 'photos', delete: true })
    ok(await server.cli(['download', 'photos', '-o', join(nas, 'photos'), '--delete']))
    expect(await readdir(join(nas, 'photos'))).toEqual(['fresh'])
    ok(await server.cli(['download', 'photos', '-o', nas, '--delete', '--force']))
    expect(await readdir(nas)).toEqual(['fresh'])
  })

  test("does not let a link's maker choose the folder to empty, even with a path in common", async () => {
    const server = await startServer()
    const client = server.client()
    await client.uploadFolder(await makeTree({ '.DS_Store': 'x', new: 'n' }), { name: 'Documents' })
    const { url } = await client.share('Documents/')
    const cwd = await makeTree({
      'Documents/.DS_Store': 'y',
      'Documents/thesis': 't',
      'Documents/taxes': 't',
    })
    const before = await describeTree(cwd)
    for (const links of [[url], [url, (await client.share('Documents/new')).url]]) {
      const { code, stderr } = await server.cli(['download', ...links, '--delete'], { cwd })
      expect(code).toBe(1)
      expect(stderr).toContain('with -o')
      expect(await describeTree(cwd)).toMatchObject(before)
    }
    for (const _run of [1, 2]) {
      ok(await server.cli(['download', url, '--delete']))
      await writeFile(join(server.home, 'Documents/stray'), '')
    }
  })

  test('goes to the folder that the system means by link/..', async () => {
    const server = await startServer()
    const cwd = await makeTree({
      'mirror/same': 's',
      'mirror/precious': 'p',
      'far/v1/': '',
      current: { link: 'far/v1' },
    })
    await server.client().uploadFolder(await makeTree({ same: 's' }))
    ok(await server.cli(['download', 'tree/', '-o', 'current/../mirror', '--delete'], { cwd }))
    expect(await readdir(join(cwd, 'mirror'))).toEqual(['precious', 'same'])
    expect(await readdir(join(cwd, 'far/mirror'))).toEqual(['same'])
    ok(await server.cli(['verify', 'tree/', 'current/../mirror'], { cwd }))
    ok(await server.cli(['upload', 'current/../mirror', '--name', 'back'], { cwd }))
    expect(await namesOn(server)).toEqual(['back/same', 'tree/same'])
  })
})

testOnce('--delete on an encrypted folder without its key is refused both ways', async (context) => {
  const [server, key] = [await startServer(), await newAgeKey(context)]
  const dir = await makeTree({ a: 'a', 'sub/b': 'b' })
  ok(await server.cli(['upload', dir, '--encrypt-to', key.recipient, '--delete']))
  ok(await server.cli(['download', 'tree/', '--identity', key.path, '--delete']))
  const [stored, renamed] = [await storedUnder(server), await makeTree({ other: 'o' })]
  for (const command of [
    ['upload', dir],
    ['upload', renamed],
    ['download', 'tree/'],
    ['download', 'tree/', '--force'],
  ])
    fails(await server.cli([...command, '--delete']), 1, 'Give the key')
  expect(await storedUnder(server)).toEqual(stored)
  expect(await describeTree(join(server.home, 'tree'))).toEqual(await describeTree(dir))
  // A mirror of the age files themselves needs no key.
  for (const _run of [1, 2]) ok(await server.cli(['download', 'tree/', '-o', 'sealed', '--delete']))
  ok(await server.cli(['upload', 'sealed', '--name', 'tree', '--delete']))
})
