/** A link to a folder: a tree to the command, and to everything else a ZIP that real programs open. */
import { readFile, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { MiB, sha256, tempDir } from '../../support/files'
import { bearer, send, store } from '../../support/http'
import { needs, run } from '../../support/processes'
import { ok, sharedServer } from '../../support/server'
import { describeTree, makeTree, manyFiles, storedUnder } from '../../support/trees'

const server = sharedServer([], { users: { alice: [] } })
const asAlice = async (...args) =>
  ok(await server.cli(args, { env: { LONGHAUL_TOKEN: server.tokens.alice } })).stdout.trim()
const TREE = {
  'run.sh': 'echo',
  empty: 0,
  'é/写真': 2 * MiB + 3,
  'void/': '',
  whole: MiB,
  link: { link: 'run.sh' },
}

async function shareOf(name, entries = TREE) {
  const dir = await makeTree(entries)
  await asAlice('upload', dir, '--name', name, '--links')
  return { dir, url: await asAlice('share', `${name}/`) }
}

test('unzip, 7z, Python and the command all get the folder as it was when the link was made', async (context) => {
  for (const tool of ['unzip', '7z', 'python3', 'curl']) needs(context, tool)
  const { dir, url } = await shareOf('shoot', { ...TREE, ...manyFiles(1100) })
  const shared = await describeTree(dir)
  await asAlice('upload', await makeTree({ 'run.sh': 'changed', later: 'l' }), '--name', 'shoot')
  await server.restart()
  const options = { cwd: await tempDir(), env: { LC_ALL: 'C.UTF-8' } }
  ok(await run('curl', ['-fsOJ', url], options))
  ok(await run('unzip', ['-q', 'shoot.zip', '-d', 'unzipped'], options))
  ok(await run('7z', ['t', 'shoot.zip'], options))
  expect(ok(await run('python3', ['-m', 'zipfile', '-t', 'shoot.zip'], options)).stdout).toBe(
    'Done testing\n',
  )
  ok(await server.cli(['download', url, '--links'], options))
  for (const copy of ['unzipped/shoot', 'shoot'])
    expect(await describeTree(join(options.cwd, copy))).toEqual(shared)
})

test('the ZIP resumes from any byte', async (context) => {
  needs(context, 'curl')
  const { url } = await shareOf('ranges')
  const { body, headers } = await send('GET', url)
  expect(headers['content-length']).toEqual(String(body.length))
  expect(headers.etag).toEqual(expect.stringMatching(/^"/))
  for (const start of [
    1,
    29,
    30,
    77,
    200,
    MiB,
    2 * MiB,
    body.length - 300,
    body.length - 22,
    body.length - 1,
  ]) {
    const part = await send('GET', url, {
      range: `bytes=${start}-${start + 99_999}`,
      'if-range': headers.etag,
    })
    expect(part.status).toBe(206)
    expect(sha256(part.body)).toEqual(sha256(body.subarray(start, start + 100_000)))
  }
  const path = join(await tempDir(), 'half.zip')
  await writeFile(path, body.subarray(0, MiB + 7))
  ok(await run('curl', ['-fs', '-C', '-', '-o', path, url]))
  expect(sha256(await readFile(path))).toBe(sha256(body))
})

test('several files and folders go in one link, which opens nothing else', async () => {
  await asAlice('upload', await makeTree({ 'sub/a': 'a', 'sub-2/secret': 's', b: 'b' }), '--name', 'some')
  const url = await asAlice('share', 'some/sub/', 'some/b')
  await store(server, Buffer.from('later'), { filename: 'some/sub/later' }, bearer(server.tokens.alice))
  const output = await tempDir()
  ok(await server.cli(['download', url, '-o', output]))
  expect(await describeTree(output)).toEqual(await describeTree(await makeTree({ 'sub/a': 'a', b: 'b' })))
  for (const { id, name } of await storedUnder(server, 'some/', server.tokens.alice)) {
    const isShared = ['some/sub/a', 'some/b'].includes(name)
    const batch = await send(
      'POST',
      `${url}/api/batches/read`,
      { 'content-type': 'application/json' },
      JSON.stringify({ ids: [id] }),
    )
    expect((await send('GET', `${url}/files/${id}`)).status, name).toBe(isShared ? 200 : 404)
    expect(batch.body, name).toHaveLength(isShared ? 5 : 4)
  }
})

test('a link that has lost a file says so, and a revoked one gives nothing', async () => {
  const { url } = await shareOf('lost', { a: 'a', b: 'b' })
  await asAlice('rm', (await storedUnder(server, 'lost/b', server.tokens.alice))[0].id)
  expect(await send('GET', url)).toMatchObject({
    status: 410,
    json: { detail: expect.stringContaining('lost/b') },
  })
  const output = await tempDir()
  expect((await server.cli(['download', url, '-o', output])).code).not.toBe(0)
  expect(await readFile(join(output, 'a'), 'utf8')).toBe('a')
  await asAlice('link', 'revoke', url)
  for (const path of ['', '/zip', '/api/tree']) expect((await send('GET', url + path)).status).toBe(410)
})

test('no name in a ZIP leads out of its folder, or is there twice', async (context) => {
  needs(context, 'python3')
  for (const filename of ['odd/../../up', 'odd/..\\..\\back', 'odd//double', 'odd/new\nline', 'odd/double'])
    await server.ready(
      await store(server, Buffer.from('x'), { filename }, bearer(server.tokens.alice)),
      server.tokens.alice,
    )
  const path = join(await tempDir(), 'odd.zip')
  await writeFile(path, (await send('GET', await asAlice('share', 'odd/'))).body)
  const list = 'import sys, zipfile; print(*zipfile.ZipFile(sys.argv[1]).namelist())'
  const names = ok(await run('python3', ['-c', list, path]))
    .stdout.replace(/~\w{8}/g, '~')
    .trim()
    .split(' ')
  expect(names.sort()).toEqual([
    'odd/.._.._back~',
    'odd/__/__/up~',
    'odd/double',
    'odd/double~',
    'odd/new_line~',
  ])
})
