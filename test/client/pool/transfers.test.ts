/** Everything over several connections. `test/faults/long-path.test.ts` has a pool that finds their number itself. */
import { open, readdir, readFile, readlink, utimes } from 'node:fs/promises'
import { createServer } from 'node:http'
import { join } from 'node:path'
import { Readable } from 'node:stream'
import { buffer } from 'node:stream/consumers'
import { describe, expect, test } from 'vitest'
import { newAgeKey, storedBytes } from '../../support/age'
import {
  inserted,
  KiB,
  MiB,
  noise,
  prose,
  sha256,
  sha256OfFile,
  sourceFile,
  tempDir,
} from '../../support/files'
import { idOf, listen } from '../../support/http'
import { first, httpProxy } from '../../support/http-proxy'
import { metered } from '../../support/metered'
import { testOnce } from '../../support/once'
import { isPiece } from '../../support/pieces'
import { until } from '../../support/processes'
import { ok, sharedServer, startServer } from '../../support/server'
import { tcpProxy } from '../../support/tcp-proxy'
import { describeTree, makeTree, manyFiles } from '../../support/trees'

const SIZE = 12 * MiB + 3
const options = { connections: 6 }

/** A gateway that counts the requests with bytes that are under way at once. */
async function watching(server, rules = {}) {
  const counts = { now: 0, most: 0 }
  const listener = createServer().on('request', (request, response) => {
    if (!isPiece(request) && !/^\/api\/batches(\/read)?$/.test(request.url)) return
    counts.most = Math.max(counts.most, ++counts.now)
    response.on('close', () => counts.now--)
  })
  const proxy = await httpProxy(server.port, rules, listener)
  const pieces = (method) => proxy.seen.filter((request) => request.method === method && isPiece(request))
  return { ...proxy, counts, pieces, client: server.client({ server: proxy.url }) }
}

/** Behind a slow link, pieces overlap however busy the machine is, and a gateway sees each for as long as the client does. */
async function farOff(server, rate) {
  const link = await tcpProxy(server.port, { up: { rate, delay: 20 }, down: { rate, delay: 20 } })
  return { ...link, client: server.client }
}

async function roundTrip(client, more = {}, size = SIZE) {
  const file = await sourceFile(size, { seed: expect.getState().currentTestName })
  const up = await client.upload(file.path, { ...options, ...more })
  const output = await tempDir()
  const down = await client.download(up.id, { ...options, ...more, output })
  expect(up).toMatchObject({ verified: true, sha256: file.sha256 })
  expect(await sha256OfFile(down.path)).toBe(file.sha256)
  expect(await readdir(output)).toEqual([file.name])
  return { up, down }
}

describe('over six connections', () => {
  const server = sharedServer()

  test('a file is one upload from its start, which a download follows', async () => {
    const { client, seen, counts, pieces } = await watching(await farOff(server, MiB))
    const file = await sourceFile(SIZE)
    const following = []
    const onUrl = (url) => following.push(buffer(server.client().createReadStream(idOf(url))))
    const shown = []
    const onProgress = ({ connections }) => shown.push(connections)
    const result = await client.upload(file.path, { ...options, onUrl, onProgress })
    expect(sha256(await following[0])).toBe(file.sha256)
    expect(seen.filter(({ status }) => status === 201)).toHaveLength(1)
    expect(pieces('PATCH').length).toBeGreaterThan(6)
    expect(counts.most).toBe(6)
    expect(Math.max(...shown)).toBe(6)
    expect(result.connections).toBeGreaterThan(3)
  })

  test('a pipe goes up and down', async () => {
    const { client, pieces } = await watching(server)
    const content = noise(60 * MiB + 1, 'pipe')
    const { id } = await client.upload(Readable.from([content]), { ...options, name: 'piped' })
    expect(sha256(await buffer(client.createReadStream(id, options)))).toBe(sha256(content))
    for (const method of ['PATCH', 'GET']) expect(pieces(method).length, method).toBeGreaterThan(6)
  })

  test('a pipe that pauses has its bytes acknowledged meanwhile, even after a piece has failed', async () => {
    const { client } = await watching(server, { inject: first(2, isPiece, [502]) })
    const content = noise(9 * MiB, 'pause')
    async function* slowly() {
      yield content.subarray(0, 5 * MiB)
      await until(
        async () => (await server.files()).find(({ name }) => name === 'paused')?.offset === 5 * MiB,
      )
      yield content.subarray(5 * MiB)
    }
    expect((await client.upload(slowly(), { ...options, name: 'paused' })).sha256).toBe(sha256(content))
  })

  test('an encrypted file goes up and down, with pieces that must be made again', async (context) => {
    const [key, file] = [await newAgeKey(context), await sourceFile(40 * MiB + 7)]
    let count = 0
    const { client, pieces } = await watching(server, {
      inject: (request) => (isPiece(request) && ++count % 5 === 0 && [502]) || undefined,
    })
    const { id } = await client.upload(file.path, { ...options, encryptTo: [key.recipient] })
    expect(sha256(await key.decrypt(await storedBytes(`${server.url}/files/${id}`)))).toBe(file.sha256)
    const { path } = await client.download(id, {
      ...options,
      identities: [key.identity],
      output: await tempDir(),
    })
    expect(await sha256OfFile(path)).toBe(file.sha256)
    for (const method of ['PATCH', 'GET']) expect(pieces(method).length, method).toBeGreaterThan(6)
  })

  testOnce('an encrypted file goes on where pieces have failed, in the same run', async (context) => {
    const [key, file] = [await newAgeKey(context), await sourceFile(40 * MiB, { seed: 'fallback' })]
    let count = 0
    const { client } = await watching(server, {
      inject: (request) => (isPiece(request) && ++count % 25 === 0 ? [400] : undefined),
    })
    const notices = []
    const onNotice = ({ code }) => notices.push(code)
    const { id } = await client.upload(file.path, { ...options, encryptTo: [key.recipient], onNotice })
    expect(count).toBeGreaterThan(25)
    expect(notices).not.toContain('resuming')
    expect(sha256(await key.decrypt(await storedBytes(`${server.url}/files/${id}`)))).toBe(file.sha256)
  })

  testOnce('an encrypted piece that lands late ends its copy, and the upload goes on', async (context) => {
    const [key, file] = [await newAgeKey(context), await sourceFile(60 * MiB, { seed: 'late' })]
    const gateway = await httpProxy(server.port)
    const late = { start: undefined, release: undefined, copies: 0 }
    const { url } = await listen((request, response) => {
      const pass = () => gateway.server.emit('request', request, response)
      const start = Number(request.headers['longhaul-piece']?.split('-')[0])
      const isFull = Number(request.headers['content-length']) > 256 * KiB
      if (!late.release && isFull && start > 8 * MiB) Object.assign(late, { start, release: pass })
      // The copy is neither read nor answered.
      else if (start === late.start && late.copies++ === 0) late.release()
      else pass()
    })
    const client = server.client({ server: url, stallTimeout: 3_600_000 })
    const { id } = await client.upload(file.path, { ...options, encryptTo: [key.recipient] })
    expect(late.copies).toBeGreaterThan(0)
    expect(gateway.seen.filter(({ status }) => status === 201)).toHaveLength(1)
    expect(sha256(await key.decrypt(await storedBytes(`${server.url}/files/${id}`)))).toBe(file.sha256)
  })

  test('deltas and compression save what they do over one', async () => {
    const gateway = await watching(server)
    const { up, down } = await metered(server, { port: gateway.port })
    const older = noise(24 * MiB, 'delta')
    const more = { ...options, compress: 'on' }
    await up(older, more)
    gateway.seen.length = 0
    const sent = await up(inserted(inserted(older, 15 * MiB, prose(6 * MiB)), MiB, prose(6 * MiB, 2)), more)
    for (const { wire } of [sent, await down(sent, older, more)]) expect(wire).toBeLessThan(5 * MiB)
    expect(gateway.pieces('PATCH').filter(({ headers }) => headers['longhaul-base'])).not.toEqual([])
    expect(gateway.pieces('GET').length).toBeGreaterThan(6)
  })

  test("a folder's files, batches and pieces share them", async () => {
    const { client, counts, pieces } = await watching(server)
    const large = Object.fromEntries([2, 3, 5, 9, 14].map((size) => [`large/${size}`, size * MiB]))
    const [tree, output] = [await makeTree({ ...manyFiles(900, 5000), ...large }), await tempDir()]
    expect((await client.uploadFolder(tree, options)).totals).toMatchObject({ files: 905, failed: 0 })
    await client.downloadFolder('tree/', { ...options, output })
    expect(await describeTree(output)).toEqual(await describeTree(tree))
    expect(pieces('PATCH').length).toBeGreaterThan(6)
    expect(counts.most).toBeLessThanOrEqual(6)
  })

  testOnce('the rate limit is for all of them together', async () => {
    const startedAt = performance.now()
    await roundTrip(server.client(), { limitRate: 3 * MiB }, 6 * MiB)
    expect(performance.now() - startedAt).toBeGreaterThan(3400)
  })

  testOnce('the command shows them, and takes auto', async () => {
    const file = await sourceFile(6 * MiB, { seed: 'shown' })
    const link = await farOff(server, 64 * KiB)
    const running = server.startCli(['upload', file.path, '--server', link.url, '--connections', 4, '--json'])
    await until(() => running.stderr.includes('4 connections'))
    link.rules.up.rate = MiB / 2
    const { id, connections } = ok(await running.done).json
    expect(connections).toBeGreaterThan(2)
    expect(ok(await server.cli(['download', id, '--connections', 'auto', '--json'])).json.connections).toBe(1)
  })

  testOnce('a download shows what has come, and a slow first piece does not hold up the rest', async () => {
    const { id, sha256: expected } = await server
      .client()
      .upload((await sourceFile(SIZE, { seed: 'slow start' })).path)
    const trickle = await tcpProxy(server.port, { down: { rate: 100 * KiB } })
    const port = first(1, isPiece, trickle.port)
    const { client } = await watching(server, { port })
    const shown = []
    const onProgress = ({ position }) => shown.push({ position, trickled: trickle.bytes.down })
    const result = await client.download(id, { ...options, output: await tempDir(), onProgress })
    expect(result.sha256).toBe(expected)
    expect(trickle.bytes.down).toBeLessThan(400 * KiB)
    expect(
      shown.some(({ position, trickled }) => position > MiB && position < SIZE && trickled < 256 * KiB),
    ).toBe(true)
  })

  test('flipped bits are never stored', async () => {
    const flipAt = () => [1, 3, 6, 9].map((at) => at * MiB)
    const proxy = await tcpProxy(server.port, { up: { flipAt: flipAt() }, down: { flipAt: flipAt() } })
    await roundTrip(server.client({ server: proxy.url }))
    expect(proxy.counts.flips).toBe(8)
  })
})

describe('a proxy', () => {
  const server = sharedServer()

  testOnce.each([429, 503, 'a reset'])(
    'that meets more than three with %s makes the pool smaller',
    async (refusal) => {
      let refused = 0
      const inject = (request) => {
        if (!isPiece(request) || gateway.counts.now <= 3) return undefined
        refused++
        if (refusal === 'a reset') request.socket.destroy()
        return [Number(refusal) || 500]
      }
      const gateway = await watching(await farOff(server, 4 * MiB), { inject })
      const { up, down } = await roundTrip(gateway.client, { connections: 16 })
      expect(refused).toBeGreaterThan(0)
      expect(refused).toBeLessThan(80)
      for (const { connections } of [up, down]) expect(connections).toBeLessThanOrEqual(4)
    },
  )

  testOnce('that allows one request at a time is seldom asked for more', async () => {
    const gateway = await watching(server, {
      inject: (request) => (isPiece(request) && gateway.counts.now > 1 ? [503] : undefined),
    })
    await roundTrip(gateway.client, { limitRate: 2 * MiB })
    expect(gateway.seen.filter(({ status }) => status === 503).length).toBeLessThan(20)
  })

  testOnce(
    'that fails pieces on a slow link does not bring about ones that are too short to keep',
    async () => {
      let count = 0
      const inject = (request) => (isPiece(request) && ++count > 40 && count % 6 === 0 ? [502] : undefined)
      const { port, pieces } = await watching(server, { inject })
      const link = await tcpProxy(port, { up: { rate: 40 * KiB, delay: 20 }, down: { delay: 20 } })
      const file = await sourceFile(7 * MiB, { seed: 'tiny' })
      await server.client({ server: link.url }).upload(file.path, { connections: 32 })
      expect(count).toBeGreaterThan(100)
      // The last byte goes alone, and so may what is left before it. Either may fail, and be sent again.
      const isTiny = ({ headers: { 'content-length': size } }) => size > 0 && size < 4 * KiB
      const tiny = pieces('PATCH').filter(isTiny)
      const spans = [...new Set(tiny.map(({ headers }) => headers['longhaul-piece']))]
      expect(spans.length, String(spans)).toBeLessThanOrEqual(2)
    },
  )

  testOnce('that caps bodies gets pieces that fit', async () => {
    const { client, pieces } = await watching(server, { maxBody: 200_000 })
    await roundTrip(client)
    expect(pieces('PATCH').filter(({ status }) => status === 200).length).toBeGreaterThan(60)
  })

  testOnce.each([
    ['drops their header', { inject: (request) => void delete request.headers['longhaul-piece'] }],
    [
      'forbids them',
      { inject: (request) => (request.method === 'PATCH' && isPiece(request) ? [400] : undefined) },
    ],
    ['drops their lengths', { chunked: true }],
    ['buffers them', { buffer: true }],
  ])('that %s is no obstacle', async (_name, rules) => {
    await roundTrip((await watching(server, rules)).client)
  })

  test('that loses the answers to pieces leaves one right file', async () => {
    let count = 0
    await roundTrip(
      (await watching(server, { dropReply: (request) => isPiece(request) && ++count % 4 === 0 })).client,
    )
  })
})

test.each([20 * KiB, 700 * KiB])(
  'a piece that hangs after %i bytes is sent again on another connection, long before the stall timeout',
  async (stallAfter) => {
    // Its own server has no older version, whose list of chunks would hang in a piece's place.
    const server = await startServer()
    const proxy = await tcpProxy(server.port, { up: { stallAfter }, down: { stallAfter } })
    await roundTrip(server.client({ server: proxy.url, stallTimeout: 3_600_000 }))
    expect(proxy.counts.stalls).toBe(2)
  },
)

testOnce("the server's share, and its limit of connections, make the pool smaller", async () => {
  const server = await startServer(['--max-connections', '8'])
  const { up, down } = await roundTrip(server.client(), { connections: 32, limitRate: 6 * MiB })
  for (const { connections } of [up, down]) expect(connections).toBeLessThanOrEqual(6)
})

test('a kill of the server costs a pipe nothing, though its pieces are lost', async () => {
  const server = await startServer()
  const content = noise(32 * MiB)
  const running = server.startCli(
    ['upload', '-', '--name', 'x', '--connections', 6, '--limit-rate', '8M', '--json'],
    { input: content },
  )
  const { offset } = await server.reached(4 * MiB)
  await server.restart()
  expect((await server.files())[0].offset).toBeGreaterThanOrEqual(offset)
  expect(ok(await running.done).json).toMatchObject({ verified: true, sha256: sha256(content) })
})

test('a pipe past the quota fails as it does over one connection', async () => {
  const server = await startServer(['--quota', '10M'])
  const upload = server.client().upload([noise(30 * MiB)], { ...options, name: 'x' })
  await expect(upload).rejects.toMatchObject({ code: 'quota_exceeded' })
  expect(await server.files()).toEqual([])
})

test('a file that changes under its pieces, with its time restored, never becomes a mix', async () => {
  const server = await startServer()
  const file = await sourceFile(SIZE)
  await utimes(file.path, 1e9, 1e9)
  const uploading = server.client().upload(file.path, { ...options, limitRate: 6 * MiB })
  await server.reached(MiB)
  const handle = await open(file.path, 'r+')
  for (const position of [5, SIZE - 9]) await handle.write('changed', position)
  await handle.utimes(1e9, 1e9)
  await handle.close()
  const { id } = await uploading
  await until(() => server.process.stdout.includes(`"fileId":"${id}","size":${SIZE},"owner":null,"sha256":"`))
  const finished = server.process.stdout.match(/^.*upload finished.*$/gm).map((line) => JSON.parse(line))
  expect(finished).toMatchObject([{ fileId: id, sha256: sha256(await readFile(file.path)) }])
})

testOnce('a download whose first piece is late keeps the rest in a file that has no name', async () => {
  const server = await startServer()
  const file = await sourceFile(80 * MiB)
  const { id } = await server.client().upload(file.path)
  const proxy = await tcpProxy(server.port, { down: { stallAfter: 100 * KiB } })
  const output = await tempDir()
  const running = server.startCli(['download', id, '--server', proxy.url, '--connections', 32, '-o', output])
  const descriptors = `/proc/${running.child.pid}/fd`
  const opened = async () =>
    Promise.all((await readdir(descriptors)).map((name) => readlink(join(descriptors, name)).catch(() => '')))
  await until(async () =>
    (await opened()).some((path) => path.startsWith(output) && path.endsWith('(deleted)')),
  )
  ok(await running.done)
  expect(await sha256OfFile(join(output, file.name))).toBe(file.sha256)
  expect(await readdir(output)).toEqual([file.name])
})
