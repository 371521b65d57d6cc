import { setTimeout as sleep } from 'node:timers/promises'
import { expect, test } from 'vitest'
import { BYTES, create, head, openPatch, patch, send, store } from '../support/http'
import { until } from '../support/processes'
import { startServer } from '../support/server'

const isGone = async (server, url) => (await server.record(url)).status === 404

test('the sweep takes idle unfinished uploads, and leaves finished and active ones', async () => {
  const server = await startServer(['--expire-unfinished', '2s'])
  const finished = await store(server, Buffer.from('done'))
  const silent = await create(server, 100)
  openPatch(silent, 0, 100, 'x')
  const busy = await create(server, 1000)
  const idle = await create(server, 100)
  for (let offset = 0; !(await isGone(server, idle)); offset++) {
    expect((await patch(busy, offset, 'x')).status).toBe(204)
    await sleep(100)
  }
  expect((await head(idle)).status).toBe(404)
  expect((await server.files()).map((file) => `${server.url}/files/${file.id}`).sort()).toEqual(
    [finished, silent, busy].sort(),
  )
})

test('Upload-Expires counts from the last activity, and a finished file has none', async () => {
  const server = await startServer(['--expire-unfinished', '1h'])
  const created = await send('POST', `${server.url}/files`, { ...BYTES, 'upload-length': 3 })
  const first = Date.parse(created.headers['upload-expires'])
  expect(Math.abs(first - Date.now() - 3_600_000)).toBeLessThan(60_000)
  await until(() => Date.now() + 3_600_000 > first + 1000)
  expect(
    Date.parse((await patch(created.headers.location, 0, 'a')).headers['upload-expires']),
  ).toBeGreaterThan(first)
  expect((await patch(created.headers.location, 1, 'bc')).headers['upload-expires']).toBeUndefined()
})

test('--expire-finished removes finished files, across a restart', async () => {
  const server = await startServer(['--expire-finished', '1h'])
  const finished = await store(server, Buffer.from('done'))
  const unfinished = await create(server, 5)
  expect(Date.parse((await server.ready(finished)).expiresAt)).toBeGreaterThan(Date.now())
  await server.restart(['--expire-finished', '1s'])
  await until(() => isGone(server, finished))
  expect(await isGone(server, unfinished)).toBe(false)
})
