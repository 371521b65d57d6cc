/** Compression and holes, both ways. */

import { open, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { buffer } from 'node:stream/consumers'
import { expect, test } from 'vitest'
import { KiB, MiB, noise, prose, roomOf, sha256, sha256OfFile, tempDir } from '../support/files'
import { idOf, store } from '../support/http'
import { httpProxy } from '../support/http-proxy'
import { metered } from '../support/metered'
import { testOnce } from '../support/once'
import { sharedServer } from '../support/server'
import { isOnS3 } from '../support/shared-storage'
import { describeTree, makeTree } from '../support/trees'

const server = sharedServer()
let seeds = 0
const text = (size) => prose(size, ++seeds)
const named = (more = {}) => ({ name: `file${++seeds}`, ...more })

test.each([
  ['on', 'text', 0, 0.5],
  ['off', 'text', 1, 1.02],
  ['on', 'noise', 1, 1.02],
])('--compress %s, with %s', async (compress, kind, least, most) => {
  const { up, down, counted } = await metered(server)
  const make = () => (kind === 'text' ? text(3 * MiB + 1) : noise(3 * MiB + 1, ++seeds))
  const sent = await up(make(), named({ compress }))
  const piped = await counted((client) => client.upload([make()], named({ compress })))
  const read = await counted(async (client) => ({
    bytes: await buffer(client.createReadStream(piped.id, { compress })),
  }))
  expect(sha256(read.bytes)).toBe(piped.sha256)
  for (const { wire } of [sent, await down(sent, undefined, { compress }), piped, read]) {
    expect(wire / sent.size).toBeGreaterThan(least)
    expect(wire / sent.size).toBeLessThan(most)
  }
})

testOnce(
  'auto finds out that a link is slow, and compresses what lies between holes in few requests',
  async () => {
    const [gateway, slow] = [await httpProxy(server.port), { rate: MiB }]
    const { up, down } = await metered(server, { port: gateway.port, rules: { up: slow, down: slow } })
    const image = Buffer.concat(
      Array.from({ length: 128 }, () => [text(96 * KiB), Buffer.alloc(128 * KiB)]).flat(),
    )
    const sent = await up(image, named())
    for (const { wire } of [sent, await down(sent)]) expect(wire).toBeLessThan(10 * MiB)
    expect(gateway.seen.length).toBeLessThan(100)
  },
)

testOnce('under a low rate limit auto compresses the batches of a folder, and tells the saving', async () => {
  const { counted } = await metered(server)
  const dir = await makeTree(
    Object.fromEntries(Array.from({ length: 100 }, (_, index) => [index, String(text(40 * KiB))])),
  )
  const [output, limitRate] = [await tempDir(), 5 * MiB]
  const results = [
    await counted((client) => client.uploadFolder(dir, { name: 'slow', limitRate })),
    await counted((client) => client.downloadFolder('slow/', { output, limitRate })),
  ]
  expect(await describeTree(output)).toEqual(await describeTree(dir))
  for (const { wire, totals } of results) {
    expect(wire).toBeLessThan(0.5 * totals.bytes)
    expect(Math.abs(totals.bytes - totals.bytesSaved - wire)).toBeLessThan(0.05 * totals.bytes)
  }
})

test('compressed bytes get through a link that breaks before a frame is whole, and one that flips bits', async () => {
  const { up, down, proxy } = await metered(server)
  proxy.rules.up.flipAt = [100 * KiB]
  const sent = await up(text(2 * MiB), named({ compress: 'on' }))
  proxy.rules.down = { cutEvery: 60 * KiB, flipAt: [200 * KiB] }
  await down(sent, undefined, { compress: 'on' })
  expect(proxy.counts.flips).toBe(2)
})

testOnce('a mode that does not exist is refused', async () => {
  await expect(server.client().upload(['x'], named({ compress: true }))).rejects.toThrow(
    'must be "auto", "on" or "off"',
  )
  expect((await server.cli(['upload', '-', '--name', 'x', '--compress', 'zip'])).code).toBe(2)
})

test.each([1, 3])(
  'holes cost nothing on the wire and stay holes, over %i connections',
  async (connections) => {
    const { counted, source, copy } = await metered(server)
    const file = await open(source, 'w')
    for (const at of [5, 9 * MiB + 4097, 9 * MiB + 300 * KiB, 50 * MiB])
      await file.write(noise(10 * KiB, ++seeds), 0, 10 * KiB, at)
    await file.truncate(96 * MiB + 3)
    await file.close()
    const sent = await counted((client) => client.upload(source, named({ connections, compress: 'off' })))
    const fetched = await counted((client) =>
      client.download(sent.id, { output: copy, connections, compress: 'off' }),
    )
    expect(await sha256OfFile(copy)).toBe(await sha256OfFile(source))
    for (const { wire } of [sent, fetched]) expect(wire).toBeLessThan(150 * KiB)
    for (const path of isOnS3 ? [copy] : [copy, join(server.dir, sent.id)])
      expect(await roomOf(path)).toBeLessThan(150 * KiB)
  },
)

test('zeros become holes from a pipe, in a batch, and from any tus client', async () => {
  const { counted, down, copy } = await metered(server)
  const zeros = (size) => Buffer.concat([noise(99, ++seeds), Buffer.alloc(size)])
  const piped = await counted((client) => client.upload([zeros(30 * MiB)], named()))
  const plain = await server.ready(idOf(await store(server, zeros(8 * MiB))))
  const [dir, output] = [await tempDir(), await tempDir()]
  await writeFile(join(dir, 'small'), zeros(900 * KiB))
  const batch = await counted((client) => client.uploadFolder(dir, { name: 'zeros' }))
  const restored = await counted((client) => client.downloadFolder('zeros/', { output }))
  expect(await describeTree(output)).toEqual(await describeTree(dir))
  for (const { wire } of [piped, batch, restored, await down(plain)]) expect(wire).toBeLessThan(50 * KiB)
  const stored = isOnS3 ? [] : [piped, plain, batch.files[0]].map(({ id }) => join(server.dir, id))
  for (const path of [copy, join(output, 'small'), ...stored])
    expect(await roomOf(path)).toBeLessThan(100 * KiB)
})

testOnce('damage in a hole of a .part file is mended', async () => {
  const { up, down, client, copy } = await metered(server)
  const sent = await up(Buffer.concat([Buffer.alloc(3 * MiB), noise(4 * MiB, ++seeds)]), named())
  const stop = new AbortController()
  const onProgress = ({ position }) => position > 5 * MiB && stop.abort()
  await expect(
    client.download(sent.id, { output: copy, limitRate: 2 * MiB, signal: stop.signal, onProgress }),
  ).rejects.toThrow('aborted')
  await writeFile(`${copy}.part`, 'damage', { flag: 'r+' })
  const notices = []
  await down(sent, undefined, { onNotice: ({ code }) => notices.push(code) })
  expect(notices).toEqual(['resuming', 'repairing'])
})
