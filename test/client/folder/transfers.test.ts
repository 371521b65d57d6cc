import { mkdir, readdir, readFile, stat, symlink, utimes, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { MiB, sha256OfFile, sourceFile, tempDir } from '../../support/files'
import { store } from '../../support/http'
import { ok, startServer } from '../../support/server'

const TREE = { 'a.txt': 10, empty: 0, 'sub/deep/写真.jpg': 3 * MiB, 'sub/x': 2 * MiB, 'sub/x.part': 5 }
const lines = ({ stdout }) =>
  stdout
    .trim()
    .split('\n')
    .map((line) => JSON.parse(line))

async function photos() {
  const dir = join(await tempDir(), 'photos')
  const files = await Promise.all(
    Object.entries(TREE).map(([name, size], seed) => sourceFile(size, { dir, name, seed })),
  )
  await Promise.all(files.map(({ path }, index) => utimes(path, 1e9, 1e9 + index)))
  return { dir, files }
}

test('a tree goes up and comes down with its times, and a second run moves only what changed', async () => {
  const server = await startServer()
  const { dir, files } = await photos()
  expect(
    lines(ok(await server.cli(['upload', `${dir}/`, '--json'])))
      .map(({ name }) => name)
      .sort(),
  ).toEqual(Object.keys(TREE).map((name) => `photos/${name}`))
  const output = join(server.home, 'restored')
  ok(await server.cli(['download', 'photos/', '-o', output]))
  for (const [index, { name, sha256 }] of files.entries()) {
    expect(await sha256OfFile(join(output, name))).toEqual(sha256)
    expect((await stat(join(output, name))).mtimeMs).toEqual((1e9 + index) * 1000)
  }
  expect((await readdir(output, { recursive: true })).sort()).toEqual(
    (await readdir(dir, { recursive: true })).sort(),
  )

  await sourceFile(10, { dir, name: 'a.txt', seed: 99 })
  await utimes(files[0].path, 1e9, 1e9)
  const moved = (result) =>
    lines(ok(result))
      .filter((file) => !file.skipped)
      .map(({ name }) => name)
  expect(moved(await server.cli(['upload', dir, '--json']))).toEqual(['photos/a.txt'])
  expect(moved(await server.cli(['download', 'photos/', '-o', output, '--json', '--force']))).toEqual([
    'photos/a.txt',
  ])
  expect(await readFile(join(output, 'a.txt'))).toEqual(await readFile(files[0].path))
})

test('an unreadable file and a symbolic link are reported, and the rest goes on', async () => {
  const server = await startServer(['--max-size', '2M'])
  const { dir } = await photos()
  await symlink('/etc', join(dir, 'link'))
  await writeFile(Buffer.concat([Buffer.from(`${dir}/latin`), Buffer.from([0xe9])]), 'x')
  const { code, stderr } = await server.cli(['upload', dir])
  expect(code).toBe(1)
  expect(stderr).toMatch(/link": it is a symbolic link/)
  expect(stderr).toMatch(/latin.": its name is not UTF-8/)
  expect(stderr).toMatch(/写真\.jpg.*limit/)
  expect(stderr).toContain('Uploaded 4 files (2.0 MiB), 1 left out, 2 failed')
})

test('progress covers the whole folder', async () => {
  const server = await startServer()
  const reports = []
  await server
    .client()
    .uploadFolder((await photos()).dir, { onProgress: (progress) => reports.push(progress) })
  expect(reports.at(-1)).toMatchObject({
    position: 5 * MiB + 15,
    size: 5 * MiB + 15,
    files: { done: 5, total: 5 },
  })
})

test('no name leads outside the target folder, or over another file', async () => {
  const server = await startServer()
  for (const filename of ['f/../../up', 'f//abs', 'f/link/through', 'f/a_b', 'f/a\nb', 'f/ok'])
    await store(server, Buffer.from(filename), { filename })
  const [home, outside] = [await tempDir(), await tempDir()]
  const output = join(home, 'in', 'out')
  await mkdir(output, { recursive: true })
  await symlink(outside, join(output, 'link'))
  const result = await server.client().downloadFolder('f/', { output, force: true })
  expect(result.failures.map(({ name }) => name).sort()).toEqual(['f/a\nb', 'f/link/through'])
  expect((await readdir(output, { recursive: true })).sort()).toEqual([
    '__',
    '__/__',
    '__/__/up',
    'a_b',
    'abs',
    'link',
    'ok',
  ])
  expect(await readdir(outside)).toEqual([])
  expect(await readdir(home)).toEqual(['in'])
  expect(await readFile(join(output, 'a_b'), 'utf8')).toBe('f/a_b')
})
