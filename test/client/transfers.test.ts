import { mkdir, readdir, readFile, stat, utimes, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { KiB, MiB, sha256OfFile, sourceFile, tempDir } from '../support/files'
import { store } from '../support/http'
import { describeOnce, testOnce } from '../support/once'
import { fails, ok, sharedServer } from '../support/server'

const server = sharedServer()

test.each([0, 1, 64 * KiB, 64 * KiB + 1, MiB - 1, MiB, MiB + 1, 5 * MiB + 7])(
  '%i bytes go up and come down identical',
  async (size) => {
    const file = await sourceFile(size, { seed: size })
    const client = server.client()
    for (const connections of [1, 3]) {
      const proven = { size, sha256: file.sha256, verified: true, resumedFrom: 0, bytesTransferred: size }
      const up = await client.upload(file.path, { connections })
      expect(up).toMatchObject(proven)
      const output = await tempDir()
      expect(await client.download(up.url, { output, connections })).toMatchObject({ ...proven, id: up.id })
      expect(await readdir(output)).toEqual([file.name])
      expect(await sha256OfFile(join(output, file.name))).toBe(file.sha256)
      await client.remove(up.id)
    }
  },
)

test('the commands work together, by id, name and URL', async () => {
  const file = await sourceFile(2 * MiB, { name: 'together.bin' })
  await utimes(file.path, 1e9, 1e9)
  const url = ok(await server.cli(['upload', file.path])).stdout
  expect(url).toMatch(new RegExp(`^${server.url}/files/[0-9a-f]{32}\n$`))
  const id = url.trim().split('/').at(-1)
  expect(ok(await server.cli(['ls', 'together'])).stdout).toMatch(
    new RegExp(`^${id} +2.0 MiB +ready .* together.bin\n$`),
  )
  expect(ok(await server.cli(['info', url.trim()])).stdout).toContain(file.sha256)
  expect(ok(await server.cli(['verify', id, file.path, '--json'])).json).toMatchObject({ id, verified: true })
  const down = ok(
    await server.cli(['download', file.name, '--json', '--quiet', '--sha256', file.sha256.toUpperCase()]),
  )
  expect(down.json).toMatchObject({
    id,
    url: url.trim(),
    name: file.name,
    size: file.size,
    sha256: file.sha256,
    verified: true,
  })
  expect(down.stderr).toBe('')
  expect((await stat(join(server.home, file.name))).mtimeMs).toBe(1e12)
  ok(await server.cli(['rm', id]))
  expect(ok(await server.cli(['ls', 'together'])).stdout).toBe('')
})

testOnce(
  'a finished download is not fetched again, and a different file is kept unless --force',
  async () => {
    const file = await sourceFile(2 * MiB)
    const { id } = await server.client().upload(file.path)
    const output = join(await tempDir(), 'new', 'out')
    const download = (...more) => server.cli(['download', id, '-o', output, '--json', ...more])
    ok(await download())
    expect(ok(await download()).json).toMatchObject({ bytesTransferred: 0, verified: true, skipped: true })
    await writeFile(output, Buffer.alloc(file.size))
    fails(await download(), 1, '--force')
    expect((await readFile(output)).equals(Buffer.alloc(file.size))).toBe(true)
    ok(await download('--force'))
    expect(await sha256OfFile(output)).toBe(file.sha256)
  },
)

test('a wrong --sha256, or a local copy that differs, is exit 3', async () => {
  const file = await sourceFile(3 * MiB)
  const { id } = await server.client().upload(file.path)
  const cwd = await tempDir()
  expect((await server.cli(['download', id, '--sha256', 'a'.repeat(64)], { cwd })).code).toBe(3)
  expect(await readdir(cwd)).toEqual([])
  file.content[MiB + 1] ^= 1
  await writeFile(file.path, file.content)
  fails(await server.cli(['verify', id, file.path]), 3, 'in block 1.')
})

describeOnce('names', () => {
  test.each([
    'Résumé 写真 (final), v2.mov',
    'Re\u0301sume\u0301',
    '🎬 "it\'s" 100%.txt',
    '-rf',
    '.hidden',
    'n'.repeat(255),
    `${'写'.repeat(83)}.webm`,
  ])('%s comes back as given', async (name) => {
    const file = await sourceFile(100 * KiB, { name })
    const client = server.client()
    expect((await client.info((await client.upload(file.path)).id)).name).toBe(name)
    const cwd = await tempDir()
    ok(await server.cli(['download', '--', name], { cwd }))
    expect(await readdir(cwd)).toEqual([name])
  })

  test.each([
    ['../../evil', 'evil'],
    ['/etc/evil', 'evil'],
    ['..', '__'],
    ['C:\\evil', 'C:\\evil'],
    ['\u001b[2Ja\nb\0', '_[2Ja_b_'],
    ['x'.repeat(300), expect.stringMatching(/^x{246}~\w{8}$/)],
  ])('%j stays inside the folder and off the terminal', async (filename, saved) => {
    const url = await store(server, Buffer.from('x'), { filename })
    const cwd = join(await tempDir(), 'a', 'b')
    await mkdir(cwd, { recursive: true })
    const results = [
      await server.cli(['download', url], { cwd }),
      await server.cli(['ls']),
      await server.cli(['info', url]),
    ]
    expect(await readdir(cwd)).toEqual([saved])
    expect(await readdir(join(cwd, '../..'))).toEqual(['a'])
    for (const { stdout, stderr } of results.map(ok))
      expect((stdout + stderr).replaceAll('\n', '')).not.toMatch(/\p{Cc}/u)
  })
})
