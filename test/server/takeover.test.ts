import { setTimeout as sleep } from 'node:timers/promises'
import { expect, test } from 'vitest'
import { MiB, noise, sha256 } from '../support/files'
import { create, offsetOf, openPatch, patch, send } from '../support/http'
import { until } from '../support/processes'
import { startServer } from '../support/server'

const content = noise(2 * MiB)

test.each(['HEAD', 'PATCH'])(
  'a %s takes over from a dead PATCH, whose late bytes are never stored',
  async (method) => {
    const server = await startServer(['--idle-timeout', '1h'])
    const url = await create(server, content.length)
    const dead = openPatch(url, 0, content.length, content.subarray(0, 1000))
    await server.reached(1000)
    if (method === 'HEAD') expect(await offsetOf(url)).toBe(1000)
    expect((await patch(url, 1000, content.subarray(1000, 2000))).status).toBe(204)
    await new Promise((resolve) => dead.request.write(Buffer.alloc(MiB), resolve))
    expect((await dead.answer).json.code).toBe('taken_over')
    await patch(url, 2000, content.subarray(2000))
    expect((await server.ready(url)).sha256).toBe(sha256(content))
  },
)

test('of many requests at one offset, the file gets only one', async () => {
  const server = await startServer()
  const url = await create(server, MiB)
  await Promise.allSettled(
    Array.from({ length: 12 }, (_, index) => patch(url, 0, Buffer.alloc(MiB, index + 1))),
  )
  const offset = await offsetOf(url)
  await patch(url, offset, Buffer.alloc(MiB - offset))
  const { body } = await send('GET', url)
  expect(body.subarray(0, offset).equals(Buffer.alloc(offset, body[0]))).toBe(true)
})

test('neither a refused request nor a look at the record disturbs a live upload', async () => {
  const server = await startServer()
  const url = await create(server, content.length)
  const live = openPatch(url, 0, content.length, content.subarray(0, 1000))
  await server.reached(1000)
  expect((await patch(url, 5, 'x')).status).toBe(409)
  expect((await patch(url, 1000, 'x', { 'content-type': 'text/plain' })).status).toBe(415)
  expect((await patch(url, 1000, 'x', { 'upload-checksum': 'none AAAA' })).status).toBe(400)
  expect((await send('HEAD', url)).status).toBe(409)
  live.request.end(content.subarray(1000))
  expect((await live.answer).status).toBe(204)
})

test('a silent request is dropped after --idle-timeout, and a slow one is not', async () => {
  const server = await startServer(['--idle-timeout', '2s'])
  const [silentUrl, slowUrl] = [await create(server, 1000), await create(server, 1000)]
  const silent = openPatch(silentUrl, 0, 1000, 'abc')
  const slow = openPatch(slowUrl, 0, 1000, '')
  for (let sent = 0; sent < 50; sent++) {
    slow.request.write('x')
    await sleep(100)
  }
  await expect(silent.answer).rejects.toThrow('socket hang up')
  await until(async () => (await server.record(silentUrl)).offset === 3)
  slow.request.end(Buffer.alloc(950))
  expect((await slow.answer).status).toBe(204)
})
