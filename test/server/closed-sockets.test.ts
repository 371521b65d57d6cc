/** What a download does when its socket closes at an exact moment, which a real client cannot be made to choose. */
import { expect, test } from 'vitest'
import { sendBody } from '../../dist/server/download/send.js'
import { MiB } from '../support/files'
import { listen } from '../support/http'

/** Serves `size` bytes once. `closeAt` names the moment at which the socket is destroyed. */
async function download(size, closeAt) {
  const [buffers, outcome] = [[], {}]
  let counted = 0
  const { url } = await listen((req, res) => {
    const write = res.write.bind(res)
    res.write = (bytes, done) =>
      write(bytes, (error) => {
        if (closeAt === 'sent') req.socket.destroy()
        done(error)
      })
    const read = async (buffer) => {
      buffers.push(buffer.buffer)
      if (closeAt === 'read') req.socket.destroy()
    }
    const moved = (length) => {
      counted += length
    }
    const exchange = { ctx: { req, res }, party: { path: ['one'], name: 'one' } }
    outcome.code = sendBody(exchange, [{ start: 0, end: size }], { read }, { moved }).then(
      () => 'sent',
      ({ code }) => code,
    )
  })
  await fetch(url)
    .then((response) => response.arrayBuffer())
    .catch(() => {})
  return { code: await outcome.code, counted, buffers }
}

test.each([
  [1000, 'sent', 'sent', 1000],
  [1000, 'read', 'request_interrupted', 0],
  [3 * MiB, 'sent', 'request_interrupted', MiB],
])('%i bytes, closed once the first are %s: %s, with %i counted', async (size, closeAt, code, counted) => {
  expect(await download(size, closeAt)).toMatchObject({ code, counted })
})

test('a buffer is used again, unless its socket has closed', async () => {
  const firstBuffer = async (closeAt) => (await download(1000, closeAt)).buffers[0]
  const [whole, closed, next] = [await firstBuffer(), await firstBuffer('sent'), await firstBuffer()]
  expect(closed === whole).toBe(true)
  expect(next === closed).toBe(false)
})
