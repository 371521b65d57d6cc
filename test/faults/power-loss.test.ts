/**
 * A file system on a loop device, copied while it is still mounted, is what a power cut leaves: the copy
 * has what reached the device, and nothing that was only in the page cache.
 */
import { readFile, stat } from 'node:fs/promises'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { MiB, noise, sha256, sha256OfFile, sourceFile, tempDir } from '../support/files'
import { BYTES, create, idOf, openPatch, patch, send } from '../support/http'
import { mount, needsRoot } from '../support/mounts'
import { openPiece, sendPiece, windowOf } from '../support/pieces'
import { needs, ROOT, run, until } from '../support/processes'
import { ok, startServer } from '../support/server'
import { describeTree, makeTree, manyFiles } from '../support/trees'

const WITHOUT_FLUSH = { FLUSH: 'skip', NODE_OPTIONS: `--require ${ROOT}test/support/faulty-flush.cjs` }

async function diskThatCanLosePower(context) {
  needsRoot(context)
  needs(context, 'mkfs.ext4')
  const image = join(await tempDir(), 'disk.img')
  const eager = 'lazy_itable_init=0,lazy_journal_init=0'
  ok(await run('mkfs.ext4', ['-q', '-b', '4096', '-E', eager, image, '160M']))
  // With these options nothing but our own flushes puts data on the device.
  const dir = await mount('-o', 'loop,data=writeback,noauto_da_alloc,commit=600', image)
  const cutPower = async () => {
    ok(await run('cp', ['--sparse=always', image, `${image}.copy`]))
    return mount('-o', 'loop', `${image}.copy`)
  }
  return { dir, cutPower }
}

async function serverThatCanLosePower(context, env = {}) {
  const disk = await diskThatCanLosePower(context)
  const server = await startServer([], { dir: join(disk.dir, 'data'), env })
  server.losePower = async () => {
    await server.kill()
    server.dir = join(await disk.cutPower(), 'data')
    await server.start([], {})
  }
  return server
}

/** Returns the names of the promises that a power cut broke. */
async function brokenByPowerCut(context, env) {
  const server = await serverThatCanLosePower(context, env)
  const content = noise(24 * MiB)
  const small = await send('POST', `${server.url}/files`, { ...BYTES, 'upload-length': 5 }, 'small')
  const [whole, partial] = [await create(server, 3 * MiB), await create(server, content.length)]
  await patch(whole, 0, content.subarray(0, 3 * MiB))
  await patch(partial, 0, content.subarray(0, 5 * MiB + 3))
  openPatch(partial, 5 * MiB + 3, content.length - 5 * MiB - 3, content.subarray(5 * MiB + 3, 23 * MiB))
  const { offset: acknowledged } = await server.reached(6 * MiB)
  await server.losePower()
  const { offset, state } = await server.record(partial)
  const stored = await readFile(join(server.dir, idOf(partial)))
  const promises = {
    'the small file': (await send('GET', small.headers.location)).text === 'small',
    'the whole file': sha256((await send('GET', whole)).body) === sha256(content.subarray(0, 3 * MiB)),
    'the acknowledged bytes':
      state === 'receiving' &&
      offset >= acknowledged &&
      stored.subarray(0, offset).equals(content.subarray(0, offset)),
  }
  if (promises['the acknowledged bytes']) {
    await patch(partial, offset, content.subarray(offset))
    expect((await server.client().verify(partial)).sha256).toBe(sha256(content))
  }
  return Object.keys(promises).filter((name) => !promises[name])
}

test('every acknowledged byte survives a power cut on the server', async (context) => {
  expect(await brokenByPowerCut(context, {})).toEqual([])
})

test('so does every byte of a flow that is fast enough to bypass the page cache', async (context) => {
  const server = await serverThatCanLosePower(context)
  const content = noise(100 * MiB)
  const url = await create(server, content.length)
  const acknowledged = 90 * MiB + 5
  expect((await patch(url, 0, content.subarray(0, acknowledged))).status).toBe(204)
  await server.losePower()
  expect((await patch(url, acknowledged, content.subarray(acknowledged))).status).toBe(204)
  expect((await server.client().verify(url)).sha256).toBe(sha256(content))
})

test('so does a hole at the end of what was acknowledged, and a twin that shares its storage', async (context) => {
  const server = await serverThatCanLosePower(context)
  const content = Buffer.concat([noise(MiB), Buffer.alloc(9 * MiB), noise(9)])
  const [url, file] = [await create(server, content.length), await sourceFile(3 * MiB)]
  const client = server.client()
  const [original, twin] = [await client.upload(file.path), await client.upload(file.path)]
  await until(async () => (await stat(join(server.dir, twin.id))).nlink === 2)
  await client.remove(original.id)
  expect((await patch(url, 0, content.subarray(0, 7 * MiB))).status).toBe(204)
  await server.losePower()
  expect((await patch(url, 7 * MiB, content.subarray(7 * MiB))).status).toBe(204)
  expect((await client.verify(url)).sha256).toBe(sha256(content))
  expect((await client.verify(twin.id)).sha256).toBe(file.sha256)
})

test('so does all that pieces have had acknowledged, and none that waited behind a gap', async (context) => {
  const server = await serverThatCanLosePower(context)
  const content = noise(12 * MiB)
  const url = await create(server, content.length)
  const acknowledged = 5 * MiB + 3
  for (const [start, end] of [
    [7 * MiB, 9 * MiB],
    [2 * MiB + 1, acknowledged],
    [0, 2 * MiB + 1],
  ])
    await sendPiece(url, content, start, end)
  openPiece(url, content, acknowledged, 7 * MiB, 999)
  expect((await windowOf(url, acknowledged)).offset).toBe(acknowledged)
  await server.losePower()
  expect(await windowOf(url)).toEqual({ offset: acknowledged, held: [] })
  expect((await sendPiece(url, content, acknowledged, content.length)).status).toBe(200)
  await server.ready(url)
  expect((await server.client().verify(url)).sha256).toBe(sha256(content))
})

test('with the flush taken out, the same power cut loses acknowledged bytes', async (context) => {
  expect(await brokenByPowerCut(context, WITHOUT_FLUSH)).toContain('the acknowledged bytes')
})

test.for([1, 8])(
  'after a power cut on a downloader with %i connections, only real bytes count as progress, and a finished file is there',
  async (connections, context) => {
    const disk = await diskThatCanLosePower(context)
    const server = await startServer()
    const file = await sourceFile(24 * MiB)
    const { id } = await server.client().upload(file.path)
    ok(await server.cli(['download', id, '-o', 'finished'], { cwd: disk.dir }))
    const download = server.startCli(
      ['download', id, '-o', 'out', '--limit-rate', '6M', '--connections', connections],
      { cwd: disk.dir },
    )
    const saved = async () =>
      JSON.parse(await readFile(join(disk.dir, 'out.part.checkpoint'), 'utf8').catch(() => '{}')).spans?.[0]
        .end
    const first = await until(saved)
    await until(async () => (await saved()) > first)
    await download.kill()

    const cwd = await disk.cutPower()
    expect(await sha256OfFile(join(cwd, 'finished'))).toBe(file.sha256)
    const { json } = ok(await server.cli(['download', id, '-o', 'out', '--json'], { cwd }))
    expect(json.resumedFrom).toBeGreaterThanOrEqual(first)
    expect(json).toMatchObject({ sha256: file.sha256, bytesTransferred: file.size - json.resumedFrom })
  },
)

test('a folder that was reported done survives a power cut, on either end', async (context) => {
  const [server, near] = [await serverThatCanLosePower(context), await diskThatCanLosePower(context)]
  const dir = await makeTree({ ...manyFiles(500), 'void/inner/': '', 'run.sh': 'x', link: { link: 'd0' } })
  ok(await server.cli(['upload', dir, '--links']))
  await server.losePower()
  ok(await server.cli(['download', 'tree/', '--links'], { cwd: near.dir }))
  expect(await describeTree(join(await near.cutPower(), 'tree'))).toEqual(await describeTree(dir))
})
