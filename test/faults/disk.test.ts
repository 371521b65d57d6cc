import { readdir, readFile, rm, stat, statfs, truncate, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { describe, expect, test } from 'vitest'
import { freeBytes } from '../../dist/platform/free-space.js'
import { flipByte, MiB, noise, sha256, sha256OfFile, sourceFile, tempDir } from '../support/files'
import { create, head, idOf, offsetOf, patch, post, send, store } from '../support/http'
import { needsRoot, smallDisk } from '../support/mounts'
import { cli, ROOT } from '../support/processes'
import { fails, ok, startServer } from '../support/server'

const content = noise(6 * MiB)

describe('a full disk', () => {
  test('on the server is 507 at creation, counting uploads in flight and the floor', async (context) => {
    needsRoot(context)
    const server = await startServer(['--min-free', '4M'], { dir: await smallDisk('20m') })
    const first = await create(server, 10 * MiB)
    expect((await post(server, { 'upload-length': 7 * MiB })).json).toMatchObject({
      status: 507,
      code: 'storage_full',
    })
    await send('DELETE', first)
    await create(server, 15 * MiB)
  })

  test('in mid-upload keeps progress, allows DELETE, and resumes once there is room', async (context) => {
    needsRoot(context)
    const server = await startServer([], { dir: await smallDisk('24m') })
    const spare = await store(server, noise(MiB))
    const file = await sourceFile(16 * MiB)
    const upload = server.startCli(['upload', file.path, '--limit-rate', '4M'])
    await server.reached(2 * MiB)
    await expect(writeFile(join(server.dir, 'filler'), Buffer.alloc(24 * MiB))).rejects.toThrow('ENOSPC')
    fails(await upload.done, 1, "server's disk is full")
    expect((await send('DELETE', spare)).status).toBe(204)
    await rm(join(server.dir, 'filler'))
    const { json } = ok(await server.cli(['upload', file.path, '--json']))
    expect(json.resumedFrom >= 2 * MiB).toBe(true)
    expect(json.sha256).toEqual(file.sha256)
  })

  test('does not stop the server from starting, so that files can be deleted', async (context) => {
    needsRoot(context)
    const server = await startServer([], { dir: await smallDisk('8m') })
    const url = await store(server, noise(MiB))
    await server.ready(url)
    await writeFile(join(server.dir, 'filler'), Buffer.alloc(8 * MiB)).catch(() => {})
    await server.restart()
    expect((await send('DELETE', url)).status).toBe(204)
  })

  test.for([true, false])(
    'on the downloader is named, and the download resumes; with a checkpoint: %s',
    async (isSaved, context) => {
      needsRoot(context)
      const server = await startServer()
      const url = await store(server, noise(16 * MiB))
      const cwd = await smallDisk('20m')
      await writeFile(join(cwd, 'filler'), Buffer.alloc(12 * MiB))
      const download = (...more) => server.cli(['download', url, '-o', 'out', '--json', ...more], { cwd })
      const first = await download(...(isSaved ? ['--limit-rate', '4M'] : []))
      fails(first, 1, 'the disk is full')
      await rm(join(cwd, 'filler'))
      const checkpoint = join(cwd, 'out.part.checkpoint')
      // A slow machine saves one before the disk is full, where a fast one leaves it empty.
      if (!isSaved) await truncate(checkpoint)
      const kept = isSaved ? JSON.parse(await readFile(checkpoint, 'utf8')).spans[0].end : 6 * MiB
      expect(ok(await download()).json.resumedFrom).toBeGreaterThanOrEqual(kept)
    },
  )

  test('is not needed twice over to join parts, and the result is one plain file', async (context) => {
    needsRoot(context)
    const server = await startServer([], { dir: await smallDisk('72m') })
    const pieces = [noise(3), noise(60 * MiB, 2)]
    const urls = await Promise.all(
      pieces.map((piece) => store(server, piece, {}, { 'upload-concat': 'partial' })),
    )
    const { headers } = await post(server, { 'upload-concat': `final;${urls.join(' ')}` })
    await server.restart()
    const { id } = await server.ready(headers.location)
    expect(await sha256OfFile(join(server.dir, id))).toBe(sha256(Buffer.concat(pieces)))
    expect((await readdir(server.dir)).sort()).toEqual(['.longhaul', id, `${id}.checkpoint`, `${id}.json`])
  })
})

test('free space that is reported as nonsense is taken for unknown', async (context) => {
  const nonsense = [
    undefined,
    { bsize: 0, blocks: 9, bavail: 1 },
    { bsize: 512, blocks: 5, bavail: 2 ** 64 },
    { bsize: 512, blocks: 5, bavail: -1 },
  ]
  for (const report of nonsense) expect(freeBytes(report)).toBe(Number.POSITIVE_INFINITY)
  expect(freeBytes({ bsize: 512, blocks: 5, bavail: 0 })).toBe(0)
  needsRoot(context)
  const dir = await smallDisk('0')
  expect((await statfs(dir)).blocks).toBe(0)
  const server = await startServer(['--min-free', '1G'], { dir })
  await server.ready(await store(server, content))
})

test('a failed flush is never acknowledged, and its bytes are asked for again', async () => {
  const server = await startServer([], {
    env: { FLUSH: '2', NODE_OPTIONS: `--require ${ROOT}test/support/faulty-flush.cjs` },
  })
  const url = await create(server, content.length)
  await patch(url, 0, content.subarray(0, 1000))
  expect((await patch(url, 1000, Buffer.alloc(MiB))).status).toBe(500)
  expect(await offsetOf(url)).toBe(1000)
  await patch(url, 1000, content.subarray(1000))
  expect((await server.ready(url)).sha256).toBe(sha256(content))
})

describe('after damage to the files of one upload', () => {
  async function afterDamage(damage) {
    const server = await startServer()
    const [url, other] = [await create(server, content.length), await create(server, 10)]
    await patch(url, 0, content.subarray(0, MiB))
    await patch(url, MiB, content.subarray(MiB, 3.5 * MiB))
    await patch(other, 0, 'abc')
    await server.kill()
    await damage(join(server.dir, idOf(url)))
    await server.start()
    expect(await offsetOf(other)).toBe(3)
    return { server, url }
  }

  test.each([
    ['bytes past the checkpoint', (path) => writeFile(path, Buffer.alloc(2 * MiB), { flag: 'a' }), 3.5 * MiB],
    ['a torn first slot', (path) => flipByte(`${path}.checkpoint`, 20), 3 * MiB],
    ['a torn second slot', (path) => flipByte(`${path}.checkpoint`, 4096 + 20), 3 * MiB],
    [
      'both slots torn',
      (path) => writeFile(`${path}.checkpoint`, Buffer.alloc(8192), { flag: 'r+' }),
      3 * MiB,
    ],
    ['an emptied checkpoint', (path) => truncate(`${path}.checkpoint`), 0],
  ])('%s is recovered from', async (_name, damage, least) => {
    const { server, url } = await afterDamage(damage)
    const offset = await offsetOf(url)
    expect(offset >= least).toBe(true)
    expect(offset <= 3.5 * MiB).toBe(true)
    await patch(url, offset, content.subarray(offset))
    expect((await server.client().verify(url)).sha256).toBe(sha256(content))
  })

  test.each([
    ['a torn record', (path) => truncate(`${path}.json`, 30)],
    ['a missing record', (path) => rm(`${path}.json`)],
    ['shortened data', (path) => truncate(path, MiB)],
    ['missing data', (path) => rm(path)],
  ])('%s is reported, never as 404, and can be deleted', async (_name, damage) => {
    const { server, url } = await afterDamage(damage)
    expect(await head(url)).toMatchObject({ status: 422, headers: { 'longhaul-problem': 'upload_damaged' } })
    expect(await server.record(url)).toMatchObject({
      state: 'failed',
      failure: expect.stringContaining('damaged'),
    })
    expect((await send('DELETE', url)).status).toBe(204)
    expect((await readdir(server.dir)).filter((name) => name.includes(idOf(url)))).toEqual([])
  })
})

test('a rotted block is exit 3, is named, is found by verify, and never reaches a pipe', async () => {
  const server = await startServer()
  const { id } = await server.ready(await store(server, content))
  await flipByte(join(server.dir, id), 4 * MiB + 1)
  const named = { code: 3, stderr: expect.stringContaining('block 4') }
  expect(await server.cli(['download', id, '-o', 'out'])).toMatchObject(named)
  await expect(stat(join(server.home, 'out'))).rejects.toThrow('ENOENT')
  expect(await server.cli(['verify', id])).toMatchObject(named)
  const piped = await server.cli(['download', id, '-o', '-'])
  expect(piped.code).toBe(3)
  expect(piped.bytes.length).toBeLessThanOrEqual(4 * MiB)
  expect(content.indexOf(piped.bytes)).toBe(0)
})

test('a block that rots before its upload is finished never ends in success', async () => {
  const server = await startServer()
  const file = await sourceFile(12 * MiB)
  const upload = server.startCli(['upload', file.path, '--limit-rate', '4M'])
  const { id } = await server.reached(2 * MiB)
  await server.kill()
  await flipByte(join(server.dir, id), 5)
  await server.start()
  expect(await upload.done).toMatchObject({ code: 3, stdout: '' })
  expect(await server.files()).toEqual([])
})

test('a second server on a directory is refused; a dead one, here or elsewhere, blocks nothing', async () => {
  const server = await startServer()
  const second = await cli(['serve', '--port', '0', '--dir', server.dir])
  fails(second, 1, `another Longhaul server (process ${server.process.child.pid})`)
  await server.kill()
  await writeFile(join(server.dir, '.longhaul/lock/0123456789ab-1-1-ff'), '')
  await server.start()
  expect(await readdir(join(server.dir, '.longhaul/lock'))).toHaveLength(1)
})

test('a directory in a newer format is refused, and left as it is', async () => {
  const dir = await tempDir()
  ok(await cli(['token', 'ls', '--dir', dir]))
  const marker = join(dir, '.longhaul/format.json')
  await writeFile(marker, '{"version":3}')
  fails(await cli(['serve', '--port', '0', '--dir', dir]), 1, 'newer Longhaul')
  expect(await readFile(marker, 'utf8')).toBe('{"version":3}')
})
