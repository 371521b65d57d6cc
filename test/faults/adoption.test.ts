import { open, readdir, readFile, rm, truncate, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { MiB, noise, sha256, sha256OfFile } from '../support/files'
import { create, encodeMetadata, idOf, offsetOf, patch, send, store } from '../support/http'
import { dirForHoles } from '../support/mounts'
import { stockTus } from '../support/peers'
import { ok, startServer } from '../support/server'

test('a directory of stock @tus/file-store is served and resumed as it is', async () => {
  const stock = await stockTus()
  const content = noise(3 * MiB + 9)
  const finished = idOf(await store(stock, content, { filename: 'old é.bin' }))
  const unfinished = await create(stock, content.length, {
    'upload-metadata': `${encodeMetadata({ filename: 'half' })},flag`,
  })
  const deferred = await create(stock, null)
  for (const url of [unfinished, deferred]) await patch(url, 0, content.subarray(0, MiB + 5))
  await writeFile(join(stock.dir, 'package.json'), '{"name":"not an upload"}')

  const server = await startServer([], { dir: stock.dir })
  expect(ok(await server.cli(['download', 'old é.bin', '--json'])).json).toMatchObject({
    id: finished,
    sha256: sha256(content),
    verified: true,
  })
  for (const url of [unfinished, deferred].map((old) => old.replace(stock.url, server.url))) {
    expect(await offsetOf(url)).toBe(MiB + 5)
    await patch(url, MiB + 5, content.subarray(MiB + 5, 2 * MiB))
    await server.restart()
    await patch(url, 2 * MiB, content.subarray(2 * MiB), { 'upload-length': content.length })
    expect((await server.client().verify(url)).sha256).toBe(sha256(content))
  }
  expect(await server.files()).toHaveLength(3)
  expect(await readdir(stock.dir)).toContain('package.json')
  expect(await sha256OfFile(join(stock.dir, finished))).toBe(sha256(content))
})

// Both ends are given the first 4 GiB as holes, so that the test needs no more disk than any other.
test('offsets above 4 GiB work in both directions', { timeout: 400_000 }, async () => {
  const server = await startServer([], { dir: await dirForHoles() })
  const start = 4097 * MiB
  const tail = noise(3 * MiB + 1)
  const path = join(await dirForHoles(), 'huge.bin')
  const source = await open(path, 'w')
  await source.write(tail, 0, tail.length, start)
  await source.close()
  const size = start + tail.length

  const first = server.startCli(['upload', path, '--limit-rate', '1M'])
  const { id } = await server.reached(1)
  await Promise.all([first.kill(), server.kill()])
  const {
    longhaul: _ours,
    crc32: _crc,
    ...stockRecord
  } = JSON.parse(await readFile(join(server.dir, `${id}.json`), 'utf8'))
  await writeFile(join(server.dir, `${id}.json`), JSON.stringify(stockRecord))
  await rm(join(server.dir, `${id}.checkpoint`))
  await truncate(join(server.dir, id), start)
  await server.start()
  const up = ok(await server.cli(['upload', path, '--json'])).json
  expect(up).toMatchObject({ id, size, resumedFrom: start, verified: true })
  expect((await send('GET', up.url, { range: `bytes=${start}-` })).body.equals(tail)).toBe(true)

  const cwd = await dirForHoles()
  await writeFile(join(cwd, 'huge.bin.part'), '')
  await truncate(join(cwd, 'huge.bin.part'), start)
  expect(ok(await server.cli(['download', id, '--json'], { cwd })).json).toMatchObject({
    size,
    resumedFrom: start,
    sha256: up.sha256,
    verified: true,
  })
})
