/** A folder as one thing: what is kept of it, and what --exclude, --dry-run and --delete do to it. */

import { chmod, readdir, readFile, rm, stat, utimes, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { describe, expect, test } from 'vitest'
import { flipByte, MiB, tempDir } from '../../support/files'
import { send, store } from '../../support/http'
import { testOnce } from '../../support/once'
import { ROOT } from '../../support/processes'
import { ok, startServer } from '../../support/server'
import {
  describeTree,
  jsonLines,
  LINKS,
  makeTree,
  manyFiles,
  namesOn,
  PLAIN,
  sendBatch,
  storedUnder,
} from '../../support/trees'

const changesIn = (result) =>
  jsonLines(ok(result))
    .map(({ action, name }) => `${action} ${name}`)
    .sort()

describe('what is kept', () => {
  test('executable bits and empty folders, and links only with --links', async () => {
    const server = await startServer()
    const dir = await makeTree({ ...PLAIN, ...LINKS })
    const withoutLinks = await describeTree(await makeTree(PLAIN))
    ok(await server.cli(['upload', dir, '--links']))
    expect(ok(await server.cli(['download', 'tree', '-o', 'plain'])).stderr).toContain('--links')
    expect(await describeTree(join(server.home, 'plain'))).toEqual(withoutLinks)
    for (const _run of [1, 2]) ok(await server.cli(['download', 'tree/', '--links']))
    expect(await describeTree(join(server.home, 'tree'))).toEqual(await describeTree(dir))
    expect((await server.files()).length).toBe(5)
  })

  test('a changed bit goes without the file, and a replaced file keeps its permissions', async () => {
    const server = await startServer()
    const dir = await makeTree({ small: 'one', large: 2 * MiB, private: 'old', 'private-large': 2 * MiB })
    ok(await server.cli(['upload', dir]))
    ok(await server.cli(['download', 'tree/']))
    const copy = join(server.home, 'tree')
    for (const name of ['small', 'large']) await chmod(join(dir, name), 0o755)
    for (const name of ['private', 'private-large']) await chmod(join(copy, name), 0o600)
    await makeTree({ private: 'new', 'private-large': 2 * MiB + 1 }, dir)
    expect(ok(await server.cli(['upload', dir])).stderr).toContain('Uploaded 2 files')
    ok(await server.cli(['download', 'tree/', '--force']))
    expect(await describeTree(copy)).toEqual(await describeTree(dir))
    for (const name of ['private', 'private-large'])
      expect((await stat(join(copy, name))).mode & 0o777).toBe(0o600)
  })

  testOnce('nothing is written through a link, be it stored or already there', async () => {
    const server = await startServer()
    const outside = await tempDir()
    const files = [
      ['evil/door/small', 'x'],
      ['evil/door', outside, { kind: 'link' }],
      ['evil/local/small', 'x'],
      ['evil/../../up', 'x'],
      ['evil/last', 'x'],
    ]
    for (const file of files) await sendBatch(server, [file])
    await store(server, Buffer.alloc(2 * MiB), { filename: 'evil/local/large' })
    const output = await makeTree({ local: { link: outside }, last: { link: join(outside, 'victim') } })
    for (const flags of [[], ['--force'], ['--links'], ['--links', '--force'], ['--links', '--delete']]) {
      await server.cli(['download', 'evil/', '-o', output, ...flags])
      expect(await readdir(outside), String(flags)).toEqual([])
    }
    expect(await readdir(join(output, '..'))).toEqual(['tree'])
    expect(await readFile(join(output, 'local/small'), 'utf8')).toBe('x')
  })
})

describe('--exclude, --dry-run and --delete', () => {
  test('an upload leaves one version a name and nothing else, but for what is excluded', async () => {
    const server = await startServer()
    const dir = await makeTree({
      keep: 'k',
      changed: '1',
      gone: 'g',
      'was/folder': 'x',
      'old.log': 'l',
      'hollow/': '',
    })
    ok(await server.cli(['upload', dir]))
    await server.ready(await store(server, Buffer.from('x'), { filename: 'tree-2/other' }))
    for (const name of ['gone', 'was', 'old.log', 'hollow']) await rm(join(dir, name), { recursive: true })
    await makeTree(
      { changed: '2', was: 'file', 'new.log': 'l', 'keep.log': 'l', 'cache/x': 'x', 'deep/cache/y': 'y' },
      dir,
    )
    const command = [
      'upload',
      dir,
      '--delete',
      '--exclude',
      '*.log',
      '--exclude',
      '!keep.log',
      '--exclude',
      '/cache/',
    ]
    const before = await storedUnder(server)
    expect(changesIn(await server.cli([...command, '--dry-run', '--json']))).toEqual([
      ...['changed', 'gone', 'hollow/', 'was/folder'].map((name) => `delete tree/${name}`),
      ...['changed', 'deep/cache/y', 'keep.log', 'was'].map((name) => `upload tree/${name}`),
    ])
    expect(await storedUnder(server)).toEqual(before)
    ok(await server.cli(command))
    expect(await namesOn(server)).toEqual([
      'tree-2/other',
      ...['changed', 'deep/cache/y', 'keep', 'keep.log', 'old.log', 'was'].map((name) => `tree/${name}`),
    ])
  })

  testOnce('a download does the same to the local folder', async () => {
    const server = await startServer()
    const wanted = { same: 's', changed: 'new', 'now/folder': 'x', file: 'f', 'hollow/': '' }
    ok(await server.cli(['upload', await makeTree({ ...wanted, 'theirs.log': 'l' })]))
    const spared = { 'mine.log': 'l', 'logs/only.log': 'l' }
    const output = await makeTree({
      ...spared,
      same: 's',
      changed: 'old',
      now: 'file',
      'file/x': 'x',
      'extra/deep/x': 'x',
      'logs/x': 'x',
    })
    const command = ['download', 'tree/', '-o', output, '--delete', '--exclude', '*.log']
    const before = await describeTree(output)
    expect(changesIn(await server.cli([...command, '--dry-run', '--json']))).toEqual(
      expect.arrayContaining(['download tree/changed', expect.stringMatching(/^delete .*extra\/deep\/x$/)]),
    )
    expect(await describeTree(output)).toEqual(before)
    ok(await server.cli(command))
    expect(await describeTree(output)).toEqual(await describeTree(await makeTree({ ...wanted, ...spared })))
  })

  test('an upload keeps what a guest has sent, and what stands for a link that is left out', async () => {
    const server = await startServer([], { users: { alice: [] } })
    const client = server.client({ token: server.tokens.alice })
    await client.uploadFolder(await makeTree({ 'moved/x': 'x', 'moved-2': 'x', mine: 'm' }))
    await send('PUT', `${(await client.invite({ into: 'tree' })).url}/files/guest`, {}, 'g')
    await client.uploadFolder(await makeTree({ moved: { link: '/elsewhere' }, mine: 'm' }), { delete: true })
    expect((await storedUnder(server, '', server.tokens.alice)).map(({ name }) => name)).toEqual([
      'tree/guest',
      'tree/mine',
      'tree/moved/x',
    ])
  })

  test("a download keeps the copies of other users' files that it leaves out", async () => {
    const server = await startServer([], { users: { alice: [], root: ['--scope', 'admin'] } })
    const [alice, root] = Object.values(server.tokens).map((token) => server.client({ token }))
    const output = await makeTree({ 'hers/x': 'x' })
    await alice.uploadFolder(output)
    await root.uploadFolder(await makeTree({ his: 'h' }))
    await makeTree({ his: 'old' }, output)
    await root.downloadFolder('tree/', { output, delete: true })
    expect(Object.keys(await describeTree(output))).toEqual(['hers/', 'hers/x', 'his'])
  })

  testOnce.each([
    [{ build: 'f' }, { 'build/keep': 'k' }, ['build/']],
    [{ build: 'f' }, { 'build/deep/keep': 'k' }, ['/build/deep/keep']],
    [{ 'x.log/a': 'a' }, { 'x.log': 'k' }, ['*.log', '!*/']],
    [{ big: 2 * MiB }, { 'big.part': 'k', 'big.part.checkpoint': 'k' }, ['*.part*']],
  ])('%j never takes the place of %j, which is excluded', async (stored, local, exclude) => {
    const client = (await startServer()).client()
    await client.uploadFolder(await makeTree(stored))
    const output = await makeTree(local)
    const before = await describeTree(output)
    const failed = []
    for (const dryRun of [true, false, false])
      failed.push(
        (await client.downloadFolder('tree/', { output, exclude, delete: true, dryRun })).totals.failed,
      )
    expect(await describeTree(output)).toMatchObject(before)
    expect(failed.map(Boolean)).toEqual(Array(3).fill(!stored.big))
  })

  testOnce(
    'the working directory is never the target of --delete unasked, and a dry run makes no folder',
    async () => {
      const server = await startServer()
      ok(await server.cli(['upload', await makeTree({ 'a:b': 'x' })]))
      const cwd = await makeTree({ precious: 'p' })
      for (const folders of [['/'], ['/', 'absent/']])
        expect((await server.cli(['download', ...folders, '--delete'], { cwd })).code).not.toBe(0)
      ok(await server.cli(['download', 'tree/', '-o', 'new/deep', '--dry-run'], { cwd }))
      expect(await readdir(cwd)).toEqual(['precious'])
    },
  )

  testOnce('nothing is deleted for an empty source, or after a failure', async () => {
    const server = await startServer(['--max-size', '1M'])
    ok(await server.cli(['upload', await makeTree({ precious: 'p' })]))
    for (const entries of [{}, { 'hollow/': '' }, { fine: 'f', 'too large': 2 * MiB }]) {
      const result = await server.cli(['upload', await makeTree(entries), '--delete'])
      expect(result.code, result.stderr).not.toBe(0)
      expect(await namesOn(server)).toContain('tree/precious')
    }
    const output = await makeTree({ precious: 'p' })
    await sendBatch(server, [['void/', '', { kind: 'folder' }]])
    for (const folder of ['void/', 'absent/'])
      expect((await server.cli(['download', folder, '-o', output, '--delete'])).code).not.toBe(0)
    expect(await readdir(output)).toEqual(['precious'])
  })

  testOnce('nor when a part of the source cannot be read', async () => {
    const server = await startServer()
    const dir = await makeTree({ 'locked/file': 'l', gone: 'g', fine: 'f' })
    ok(await server.cli(['upload', dir]))
    await rm(join(dir, 'gone'))
    await chmod(join(dir, 'locked'), 0)
    const under = process.getuid() === 0 ? ['setpriv', '--bounding-set=-dac_override,-dac_read_search'] : []
    const result = await server.cli(['upload', dir, '--delete'], { under })
    await chmod(join(dir, 'locked'), 0o755)
    expect(result.code === 0).toBe(false)
    expect(result.stderr).toEqual(expect.stringContaining('Nothing was deleted'))
    expect(await namesOn(server)).toEqual(['tree/fine', 'tree/gone', 'tree/locked/file'])
  })
})

testOnce('an unchanged tree is not read again, and a change that hides its time is still seen', async () => {
  const server = await startServer()
  const dir = await makeTree({ ...manyFiles(30), large: 2 * MiB })
  const log = join(server.home, 'opened')
  const env = { QUIRK: 'opens', OPENS_LOG: log, NODE_OPTIONS: `--require ${ROOT}test/support/quirks.cjs` }
  const opened = async (root, ...args) => {
    await writeFile(log, '')
    ok(await server.cli(args, { env }))
    return new Set(
      (await readFile(log, 'utf8'))
        .split('\n')
        .filter((path) => path.startsWith(`${root}/`) && /(f\d+|large)$/.test(path)),
    ).size
  }
  await utimes(join(dir, 'd0/f0'), 1e9, 1e9)
  // A file that was changed within the clock's grain is not trusted.
  await sleep(2100)
  const copy = join(server.home, 'copy')
  const [up, down] = [
    ['upload', dir],
    ['download', 'tree/', '-o', copy],
  ]
  expect(await opened(dir, ...up)).toBe(31)
  expect(await opened(dir, ...up)).toBe(0)
  ok(await server.cli(down))
  expect(await opened(copy, ...down)).toBe(0)
  expect(await opened(copy, 'verify', 'tree/', copy)).toBe(31)
  await flipByte(join(dir, 'd0/f0'), 5)
  await utimes(join(dir, 'd0/f0'), 1e9, 1e9)
  expect(ok(await server.cli(up)).stderr).toContain('Uploaded 1 file ')
})
