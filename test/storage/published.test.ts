import { execFileSync } from 'node:child_process'
import { chmod, lstat, readdir, readFile, rm, stat, truncate, utimes, writeFile } from 'node:fs/promises'
import { dirname, join } from 'node:path'
import { expect, test } from 'vitest'
import { flipByte, inserted, MiB, noise, sha256, sha256OfFile, sourceFile, tempDir } from '../support/files'
import { allPages, bearer, send, store } from '../support/http'
import { needsRoot } from '../support/mounts'
import { cli, until } from '../support/processes'
import { ok, startServer } from '../support/server'
import { tcpProxy } from '../support/tcp-proxy'
import { describeTree, makeTree, manyFiles, namesOn, PLAIN, storedUnder } from '../support/trees'

async function publishing(entries, args = [], options = {}) {
  const tree = await makeTree(entries)
  return { tree, server: await startServer(['--publish', tree, ...args], options) }
}

const stamps = async (tree) =>
  Promise.all(
    ['', ...(await readdir(tree, { recursive: true }))].map(async (name) => [
      name,
      (await lstat(join(tree, name))).ctimeMs,
    ]),
  )

test('a tree is listed, downloaded, verified, shared and zipped, and nothing is written into it', async () => {
  const { tree, server } = await publishing({ ...PLAIN, ...manyFiles(300), 'a/b': 1, a0: 1 }, [
    '--expire-finished',
    '1s',
    '--quota',
    '1K',
  ])
  const [before, expected] = [await stamps(tree), await describeTree(tree)]
  expect(await server.files()).toContainEqual(
    expect.objectContaining({ name: 'tree/é/写真', published: true, sha256: null, expiresAt: null }),
  )
  const gateway = await tcpProxy(server.port)
  const { stderr } = ok(await server.cli(['download', 'tree/', '--server', gateway.url]))
  expect(stderr).not.toMatch(/Taking|Left out/)
  expect(await describeTree(join(server.home, 'tree'))).toEqual(expected)
  expect(gateway.bytes.up, 'small files come in batches').toBeLessThan(80_000)
  await server.restart()
  expect((await storedUnder(server)).filter(({ sha256 }) => !sha256)).toEqual([])
  await server.kill()
  await rm(join(server.dir, '.longhaul/published'), { recursive: true })
  await server.start()
  ok(await server.cli(['verify', 'tree/', 'tree']))
  await writeFile(join(tree, 'a.txt'), 'a')
  const zip = join(await tempDir(), 'tree.zip')
  await writeFile(
    zip,
    Buffer.from(await (await fetch((await server.client().share('tree/')).url)).arrayBuffer()),
  )
  execFileSync('unzip', ['-q', zip, '-d', dirname(zip)])
  expect(await describeTree(join(dirname(zip), 'tree'))).toEqual(expected)
  const isUntouched = ([name]) => name !== 'a.txt'
  expect((await stamps(tree)).filter(isUntouched)).toEqual(before.filter(isUntouched))
  await store(server, Buffer.alloc(1024), { filename: 'fits the quota' })
})

test('pages of a listing mix published and stored files in one order', async () => {
  const { server } = await publishing({ 'a.txt': 1, 'a/b': 1, 'a/c/d': 1, a0: 1, z: 1 })
  for (const filename of ['tree.txt', 'tree0']) await store(server, Buffer.from('x'), { filename })
  const pages = async (query) => {
    const ask = async (cursor) => (await server.get(`/api/files?limit=2&${query}&cursor=${cursor}`)).json()
    return (await allPages(ask)).flatMap(({ files }) => files.map(({ name }) => name))
  }
  const all = ['tree.txt', 'tree/a.txt', 'tree/a/b', 'tree/a/c/d', 'tree/a0', 'tree/z', 'tree0']
  expect(await pages('')).toEqual(all)
  expect((await pages('order=newest')).sort()).toEqual(all)
  expect(await pages('prefix=tree/a')).toEqual(all.slice(1, 5))
  expect(await pages('search=TXT')).toEqual(all.slice(0, 2))
})

test('a terabyte is served at once, and hashing it holds up no other transfer', async () => {
  const { tree, server } = await publishing({ huge: 0, small: 3 * MiB })
  await truncate(join(tree, 'huge'), MiB * MiB)
  expect((await send('GET', `${server.url}/files/tree/huge`, { range: 'bytes=-4' })).status).toBe(206)
  const stream = server.client().createReadStream('tree/huge')
  for await (const _chunk of stream) break
  const sharing = server.startCli(['share', 'tree/', '--retry-for', '1s'])
  await until(() => sharing.stderr.includes('making checksums'))
  expect(ok(await server.cli(['download', 'tree/small', '--json'])).json.verified).toBe(true)
  expect(ok(await server.cli(['upload', (await sourceFile(5 * MiB)).path, '--json'])).json.verified).toBe(
    true,
  )
  expect((await server.kill('SIGTERM')).code).toBe(0)
})

test('changes show without a restart, as new versions, and travel as deltas', async () => {
  const { tree, server } = await publishing({ a: 4 * MiB, gone: 1 })
  const get = (headers) => send('GET', `${server.url}/files/tree/a`, headers)
  const { etag } = (await get()).headers
  const { json: first } = ok(await server.cli(['download', 'tree/a', '--json']))
  const { mtime } = await stat(join(tree, 'a'))
  await flipByte(join(tree, 'a'), MiB)
  await utimes(join(tree, 'a'), mtime, mtime)
  await rm(join(tree, 'gone'))
  await makeTree({ 'new/b': 1 }, tree)
  expect(await namesOn(server)).toEqual(['tree/a', 'tree/new/b'])
  const changed = await get({ range: 'bytes=5-', 'if-range': etag })
  expect(changed.status).toBe(200)
  expect(changed.headers.etag === etag).toBe(false)
  expect((await send('GET', first.url)).status).toBe(404)
  const content = inserted(changed.body, 99, 'more')
  await writeFile(join(tree, 'a'), content)
  const { json } = ok(await server.cli(['download', 'tree/a', '--force', '--json']))
  expect(json.sha256).toEqual(sha256(content))
  expect(json.bytesTransferred < MiB).toBe(true)
})

test('a download never mixes two versions', async () => {
  const { tree, server } = await publishing({ a: 40 * MiB })
  const link = await tcpProxy(server.port, { down: { rate: MiB } })
  const plain = (await fetch(`${link.url}/files/tree/a`)).arrayBuffer().catch(() => 'cut')
  const ours = server.cli(['download', 'tree/a', '--server', link.url])
  await until(async () => (await stat(join(server.home, 'a.part')).catch(() => {}))?.size > 0)
  await writeFile(join(tree, 'a'), noise(40 * MiB, 2), { flag: 'r+' })
  link.rules.down.rate = undefined
  expect(await plain).toBe('cut')
  expect(ok(await ours).stderr).toContain('Starting "tree/a" over')
  expect(await sha256OfFile(join(server.home, 'a'))).toBe(sha256(noise(40 * MiB, 2)))
})

test('hidden files are not offered, and no symbolic link leads outside or to them', async () => {
  const outside = await makeTree({ secret: 'secret' })
  const { tree, server } = await publishing({
    'v3/a': 'a',
    '.env': 'secret',
    '.git/config': 'secret',
    latest: { link: 'v3' },
    'v3/alias': { link: 'a' },
    'v3/up': { link: '..' },
    env: { link: '.env' },
    out: { link: outside },
    leak: { link: join(outside, 'secret') },
    loop: { link: 'loop' },
  })
  execFileSync('mkfifo', [join(tree, 'pipe')])
  expect(await namesOn(server)).toEqual(['tree/latest/a', 'tree/latest/alias', 'tree/v3/a', 'tree/v3/alias'])
  const { versionOf } = await import('../../dist/storage/published/file.js')
  for (const path of [
    '.env',
    '.git/config',
    'env',
    'out/secret',
    'leak',
    'pipe',
    `../../${outside.split('/').slice(-2).join('/')}/secret`,
  ]) {
    const id = `pub-${versionOf(await stat(`${tree}/${path}`, { bigint: true }))}-${Buffer.from(`tree/${path}`).toString('base64url')}`
    for (const reference of [id, encodeURIComponent(`tree/${path}`)])
      expect((await send('GET', `${server.url}/files/${reference}`)).status, path).toBe(404)
  }
})

test('it cannot be deleted or uploaded into', async () => {
  const { tree, server } = await publishing({ a: 'a' })
  const [{ id }] = await server.files()
  const other = await makeTree({ b: 'b' })
  for (const args of [
    ['rm', id],
    ['rm', '-r', 'tree/'],
    ['upload', other, '--delete'],
    ['upload', join(other, 'b'), '--name', 'tree/a'],
  ])
    expect(await server.cli(args), String(args)).toMatchObject({
      code: 1,
      stderr: expect.stringContaining('published folder'),
    })
  expect(await namesOn(server)).toEqual(['tree/a'])
  expect(await readFile(join(tree, 'a'), 'utf8')).toBe('a')
})

test('what the server cannot read is a failure, so that a mirror keeps its copy', async (context) => {
  needsRoot(context)
  const under = ['setpriv', '--bounding-set=-dac_override,-dac_read_search']
  const { tree, server } = await publishing({ a: 1, 'two/b': 1 }, [], { under })
  const mirror = () => server.cli(['download', 'tree/', '--delete'])
  ok(await mirror())
  await chmod(join(tree, 'two'), 0)
  await writeFile(Buffer.from(`${tree}/caf\xe9`, 'latin1'), 'x')
  const { code, stderr } = await mirror()
  expect(code).not.toBe(0)
  for (const text of ['caf', 'may not read it']) expect(stderr).toContain(text)
  expect(Object.keys(await describeTree(join(server.home, 'tree')))).toEqual(['a', 'two/', 'two/b'])
})

test('only admins read it, unless others are named', async () => {
  const users = { root: ['--scope', 'admin'], alice: [], bob: [], writer: ['--scope', 'write'] }
  const { tree, server } = await publishing({ a: 'a' }, [], { users })
  const [{ id }] = await server.files(server.tokens.root)
  const readers = async () => {
    const found = []
    for (const [user, token] of Object.entries(server.tokens)) {
      const paths = [
        '/files/tree/a',
        `/files/${id}`,
        `/api/files/${id}`,
        '/api/tree',
        '/api/files',
        '/api/folder?prefix=tree/',
      ]
      const answers = await Promise.all(paths.map((path) => send('GET', server.url + path, bearer(token))))
      const shown = new Set(
        answers.map(({ status, text }) => status === 200 && (text === 'a' || text.includes(id))),
      )
      expect(shown.size, user).toBe(1)
      if (shown.has(true)) found.push(user)
    }
    return found
  }
  expect((await send('PUT', `${server.url}/files/tree/extra`, bearer(server.tokens.bob), 'x')).status).toBe(
    403,
  )
  expect(await readers()).toEqual(['root'])
  expect(server.process.stderr).toEqual(expect.stringContaining('to admins only'))
  await server.restart(['--publish', tree, '--publish-to', 'alice'])
  expect(await readers()).toEqual(['root', 'alice'])
  await server.restart(['--publish', tree, '--publish-to', 'everyone'])
  expect(await readers()).toEqual(['root', 'alice', 'bob'])
})

test('it is refused with S3, where it overlaps the data, and where it is not there', async () => {
  const tree = await makeTree({ a: 1, 'sub/b': 1 })
  const alias = join(await makeTree({ alias: { link: tree } }), 'alias')
  const refusals = [
    [
      [
        '--publish',
        tree,
        '--s3-bucket',
        'b',
        '--s3-endpoint',
        'http://127.0.0.1:9',
        '--database-url',
        'postgres://127.0.0.1:9/x',
      ],
      'A cluster cannot publish',
    ],
    [['--publish', tree, '--dir', join(alias, 'new/data')], 'overlaps the data directory'],
    [['--publish', join(tree, 'sub'), '--dir', tree], 'overlaps the data directory'],
    [['--publish', tree, '--deliver-to', join(tree, 'in')], 'overlaps the folder to deliver to'],
    [['--deliver-to', 'data/in'], 'overlaps the data directory'],
    [['--publish', join(tree, 'absent')], 'no such folder'],
    [['--publish', tree, '--publish', await makeTree({})], 'has that name'],
  ]
  for (const [args, reason] of refusals)
    expect((await cli(['serve', '--port', 0, ...args], { cwd: await tempDir() })).stderr).toContain(reason)
  expect(Object.keys(await describeTree(tree))).toEqual(['a', 'sub/', 'sub/b'])
})
