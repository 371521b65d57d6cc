/** Past 64 transfers each way, the server pauses sockets and shares buffers differently. */
import { once } from 'node:events'
import { Agent, get, request } from 'node:http'
import { setImmediate as nextTurn } from 'node:timers/promises'
import { expect, onTestFinished, test, vi } from 'vitest'
import { cooperate } from '../../../dist/platform/cooperate.js'
import { Buffers } from '../../../dist/server/download/buffers.js'
import { coalesce } from '../../../dist/server/uploads/coalesce.js'
import { KiB, MiB, noise, sha256 } from '../../support/files'
import { BYTES, begin, create, listen, offsetOf, patch, store } from '../../support/http'
import { testOnce } from '../../support/once'
import { until } from '../../support/processes'
import { startServer } from '../../support/server'

const COUNT = 80
const everybody = Array.from({ length: COUNT }, (_, index) => index)
const openTransfers = (server, direction) =>
  server.metric(`longhaul_active_transfers{direction="${direction}"}`)

test('in a crowd, uploads arrive whole, cut ones resume, and connections serve again', async () => {
  const server = await startServer()
  const agent = new Agent({ keepAlive: true })
  onTestFinished(() => agent.destroy())
  const size = 300 * KiB
  const uploads = await Promise.all(
    everybody.map(async (index) => {
      const [url, content] = [await create(server, size), noise(size, index)]
      const headers = { ...BYTES, 'upload-offset': 0, 'content-length': size }
      const sending = request(url, { method: 'PATCH', headers, agent }).on('error', () => {})
      sending.write(content.subarray(0, 100))
      return { url, content, sending }
    }),
  )
  await until(async () => (await openTransfers(server, 'upload')) === COUNT)
  for (const { sending, content } of uploads) sending.write(content.subarray(100, size - 1))
  const [cut, kept] = [uploads.slice(0, 8), uploads.slice(8)]
  for (const { url, content, sending } of cut) {
    sending.destroy()
    const offset = await offsetOf(url)
    expect((await patch(url, offset, content.subarray(offset))).status).toBe(204)
  }
  const finish = async ({ url, content, sending }) => {
    const [answer] = await once(sending.end(content.subarray(size - 1)), 'response')
    await answer.toArray()
    const again = get(url, { agent })
    const [download] = await once(again, 'response')
    return [answer.statusCode, again.reusedSocket, Buffer.concat(await download.toArray()).equals(content)]
  }
  expect(await Promise.all(kept.map(finish))).toEqual(kept.map(() => [204, true, true]))
  for (const { url, content } of uploads) expect((await server.ready(url)).sha256).toBe(sha256(content))
})

test('beside a crowd of stalled downloads another one finishes, and so do they', async () => {
  const server = await startServer()
  const content = noise(9 * MiB + COUNT)
  const url = await store(server, content)
  // Each from its own offset, so that a buffer which two of them used would show.
  const stalled = await Promise.all(
    everybody.map(
      async (index) =>
        (await once(get(url, { agent: false, headers: { range: `bytes=${index}-` } }), 'response'))[0],
    ),
  )
  expect(Buffer.from(await (await fetch(url)).arrayBuffer()).equals(content)).toBe(true)
  const isIdentical = async (response, index) => {
    let position = index
    for await (const chunk of response) {
      if (!chunk.equals(content.subarray(position, position + chunk.length))) return false
      position += chunk.length
    }
    return position === content.length
  }
  expect(await Promise.all(stalled.map(isIdentical))).toEqual(everybody.map(() => true))
  await until(async () => (await openTransfers(server, 'download')) === 0)
})

testOnce('in a crowd, a body is not read from its socket while its last batch is in use', async () => {
  const bodies = []
  const { url } = await listen((body) => bodies.push(body))
  const senders = everybody.map(() => begin('PUT', url, { 'content-length': MiB }).request)
  for (const sender of senders) sender.flushHeaders()
  await until(() => bodies.length === COUNT)
  const flows = bodies.map((body) =>
    coalesce({ stream: body, party: { path: ['one'] } }, new AbortController().signal),
  )
  const firsts = flows.map((flow) => flow.next())
  for (const sender of senders) sender.write('x')
  await Promise.all(firsts)
  const read = () => bodies.map(({ socket }) => socket.bytesRead)
  const before = read()
  await Promise.all(senders.map((sender) => new Promise((resolve) => sender.write(noise(KiB), resolve))))
  for (let turn = 0; turn < 5; turn++) await nextTurn()
  expect(read()).toEqual(before)
  for (const { value } of await Promise.all(flows.map((flow) => flow.next())))
    expect(Buffer.concat(value).equals(noise(KiB))).toBe(true)
  await Promise.all(flows.map((flow) => flow.return()))
})

testOnce('beside stalled downloads, one earns large buffers by moving, and loses them by pausing', () => {
  const clock = vi.spyOn(performance, 'now').mockReturnValue(0)
  const all = Array.from({ length: 512 }, () => new Buffers({ path: ['one'], name: 'one' }))
  onTestFinished(() => {
    clock.mockRestore()
    for (const buffers of all) buffers.close()
  })
  const [moving, ...stalled] = all
  const held = stalled.reduce((sum, buffers) => sum + buffers.borrow(MiB).length, 0)
  const next = () => {
    const buffer = moving.borrow(MiB)
    moving.giveBack(buffer)
    return buffer.length
  }
  const sizes = Array.from({ length: 513 }, next)
  clock.mockReturnValue(100)
  expect(held < 24 * MiB).toBe(true)
  expect(sizes[511]).toEqual(16 * KiB)
  expect(sizes[512]).toEqual(MiB)
  expect(next()).toEqual(16 * KiB)
})

testOnce('a turn of the event loop moves four transfers, in the order of their asking', async () => {
  await nextTurn()
  const moved = []
  for (let index = 0; index < 10; index++) void Promise.resolve(cooperate()).then(() => moved.push(index))
  const counts = []
  for (await undefined; counts.length < 3; await nextTurn()) counts.push(moved.length)
  expect({ counts, moved }).toEqual({ counts: [4, 8, 10], moved: everybody.slice(0, 10) })
})
