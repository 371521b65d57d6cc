/** Verifying, listing and removing folders. */
import { readdir, rm } from 'node:fs/promises'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { flipByte, tempDir } from '../../support/files'
import { store } from '../../support/http'
import { fails, ok, startServer } from '../../support/server'
import { isOnS3 } from '../../support/shared-storage'
import {
  describeTree,
  jsonLines,
  makeTree,
  manyFiles,
  namesOn,
  PLAIN,
  storedUnder,
} from '../../support/trees'

test('verify names what is missing, extra, different or damaged', async () => {
  const server = await startServer()
  const dir = await makeTree({ ...PLAIN, rots: 'r' })
  ok(await server.cli(['upload', dir]))
  ok(await server.cli(['verify', 'tree/', dir]))
  await rm(join(dir, 'a.txt'))
  await makeTree({ 'new/one': 'n', 'ignored.log': 'l' }, dir)
  for (const name of ['bin/run.sh', 'é/写真']) await flipByte(join(dir, name), 1)
  if (!isOnS3) await flipByte(join(server.dir, (await storedUnder(server, 'tree/rots'))[0].id), 0)
  const { code, stdout } = await server.cli(['verify', 'tree', dir, '--exclude', '*.log'])
  expect(code).toBe(3)
  expect(stdout.trim().split('\n').sort()).toEqual([
    ...(isOnS3 ? [] : ['damaged rots']),
    'different bin/run.sh',
    'different é/写真',
    'extra new/one',
    'missing a.txt',
  ])
})

test('verify accepts a name as a download had to change it', async () => {
  const server = await startServer()
  ok(await server.cli(['upload', await makeTree({ 'Icon\r': 'i', 'void/': '' }), '--chunk-size', '5M']))
  ok(await server.cli(['download', 'tree/']))
  expect(await readdir(join(server.home, 'tree'))).toEqual(['Icon_', 'void'])
  ok(await server.cli(['verify', 'tree/', 'tree']))
  await flipByte(join(server.home, 'tree/Icon_'), 0)
  expect(await server.cli(['verify', 'tree/', 'tree'])).toMatchObject({
    code: 3,
    stdout: 'different Icon_\n',
  })
  await store(server, Buffer.from('x'), { filename: `long/${'n'.repeat(300)}` })
  ok(await server.cli(['download', 'long/']))
  ok(await server.cli(['verify', 'long/', 'long']))
})

test("verify refuses a folder's link, and does not look it up as a name", async () => {
  const server = await startServer()
  const client = server.client()
  await client.uploadFolder(await makeTree({ a: 'a' }))
  const { code, stderr } = await server.cli(['verify', (await client.share('tree/')).url])
  expect(code).toBe(2)
  expect(stderr).toEqual(expect.stringContaining('A link cannot be verified'))
})

test('ls shows one level, download takes several things, and rm -r takes one folder only', async () => {
  const server = await startServer()
  ok(
    await server.cli(['upload', await makeTree({ 'a/1': 10, 'a/b/2': 20, 'a-b/3': 5, top: 7, 'void/': '' })]),
  )
  await store(server, Buffer.alloc(11), { filename: 'tree/a/1' })
  expect(
    jsonLines(ok(await server.cli(['ls', '--level', 'tree', '--json']))).map(({ name, files, size }) => [
      name,
      files,
      size,
    ]),
  ).toEqual([
    ['tree/a-b/', 1, 5],
    ['tree/a/', 2, 31],
    ['tree/top', 1, 7],
    ['tree/void/', 0, 0],
  ])
  ok(await server.cli(['download', 'tree/a', 'tree/top', '-o', 'both']))
  expect(Object.keys(await describeTree(join(server.home, 'both'))).sort()).toEqual([
    'a/',
    'a/1',
    'a/b/',
    'a/b/2',
    'top',
  ])
  fails(await server.cli(['rm', 'tree/a/']), 2, '-r')
  ok(await server.cli(['rm', '-r', 'tree/a']))
  expect(await namesOn(server)).toEqual(['tree/a-b/3', 'tree/top', 'tree/void/'])
})

test('progress says while its totals still grow, and ends on the true ones', async () => {
  const server = await startServer()
  const seen = []
  await server.client().uploadFolder(await makeTree(manyFiles(50)), { onProgress: (now) => seen.push(now) })
  expect(seen[0]).toMatchObject({ files: { total: 1, isCounting: true }, secondsLeft: null })
  expect(seen.at(-1).files).toEqual({ done: 50, total: 50 })
})

test('the library can hold no results, and still tells each one', async () => {
  const server = await startServer()
  const seen = []
  const options = { keepResults: false, onFile: ({ name }) => seen.push(name) }
  const client = server.client()
  const up = await client.uploadFolder(await makeTree(manyFiles(40)), options)
  const down = await client.downloadFolder('tree/', { ...options, output: await tempDir() })
  for (const report of [up, down])
    expect(report).toMatchObject({ files: [], totals: { files: 40, failed: 0 } })
  expect({ seen: seen.length, size: new Set(seen).size }).toEqual({ seen: 80, size: 40 })
})
