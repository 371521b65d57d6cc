import { describe, expect, test } from 'vitest'
import { KiB, MiB, noise, sha256OfFile, sourceFile, tempDir } from '../support/files'
import { first, httpProxy } from '../support/http-proxy'
import { testOnce } from '../support/once'
import { until } from '../support/processes'
import { ok, startServer } from '../support/server'
import { tcpProxy } from '../support/tcp-proxy'

/** Sends a file up and down through `proxy`, and checks that one identical file results each time. */
async function roundTrip(server, proxy, size, { client: clientOptions = {}, ...options } = {}) {
  const file = await sourceFile(size)
  const client = server.client({ server: proxy.url, ...clientOptions })
  const up = await client.upload(file.path, options)
  expect(await server.files()).toMatchObject([{ id: up.id, state: 'ready', sha256: file.sha256 }])
  const down = await client.download(up.url, { ...options, output: await tempDir() })
  expect(await sha256OfFile(down.path)).toBe(file.sha256)
  return { up, down }
}

const isMethod = (method) => (request) => request.method === method

describe('a bad link', () => {
  test.each([
    [3.5 * MiB, 24 * MiB, 1],
    [3.5 * MiB, 24 * MiB, 4],
    [300 * KiB, 3 * MiB, 1],
  ])(
    'reset every %i bytes: one run moves %i, over %i connections, and a cut costs under 2 MiB',
    async (cutEvery, size, connections) => {
      const server = await startServer()
      const proxy = await tcpProxy(server.port, { up: { cutEvery }, down: { cutEvery } })
      const { down } = await roundTrip(server, proxy, size, { connections })
      expect(proxy.counts.cuts).toBeGreaterThan(7)
      expect(proxy.bytes.up + proxy.bytes.down - 2 * size).toBeLessThan(proxy.counts.cuts * 2 * MiB)
      expect(down.bytesTransferred).toBe(size)
    },
  )

  test('gone silent: the client reconnects after its stall timeout, both ways', async () => {
    const server = await startServer(['--idle-timeout', '1h'])
    const proxy = await tcpProxy(server.port, {
      up: { stallAfter: 2.5 * MiB },
      down: { stallAfter: 2.5 * MiB },
    })
    await roundTrip(server, proxy, 8 * MiB, { client: { stallTimeout: 2000 } })
    expect(proxy.counts.stalls).toBe(2)
  })

  testOnce('the same bit flipped again and again is not blamed on the server', async () => {
    const server = await startServer()
    const content = noise(2 * KiB)
    const { id } = await server.client().upload(content, { name: 'file' })
    let flipsLeft = 4
    const tap = (_link, _direction, chunk) => {
      const at = chunk.indexOf(content.subarray(0, 16))
      if (at >= 0 && flipsLeft-- > 0) chunk[at] ^= 4
    }
    const proxy = await tcpProxy(server.port, { tap })
    const client = server.client({ server: proxy.url })
    await client.download(id, { output: await tempDir() })
    expect(flipsLeft).toBe(-1)
    flipsLeft = 20
    await expect(client.download(id, { output: await tempDir() })).rejects.toThrow('is sound on the server')

    flipsLeft = 20
    const gateway = await httpProxy(proxy.port)
    const download = () => server.client({ server: gateway.url }).download(id, { output: server.home })
    const refuseCheck =
      (status, code) =>
      ({ url }) =>
        url.endsWith('/check') && [status, { 'longhaul-problem': code }]
    gateway.rules.inject = refuseCheck(410, 'link_expired')
    await expect(download()).rejects.toThrow('answered 410')
    gateway.rules.inject = refuseCheck(404, 'not_found')
    await expect(download()).rejects.toThrow('on the server or on the way')
    let isGone = false
    gateway.rules.inject = ({ url }) => {
      isGone ||= url.endsWith('/check')
      return isGone && [404, { 'longhaul-problem': 'not_found' }]
    }
    await expect(download()).rejects.toMatchObject({ code: 'not_found' })
  })

  test('a flipped bit costs one block, and is never stored', async () => {
    const server = await startServer()
    const rate = 24 * MiB
    const proxy = await tcpProxy(server.port, {
      up: { flipAt: [6.2 * MiB], rate },
      down: { flipAt: [2.5 * MiB, 9.5 * MiB] },
    })
    const { down } = await roundTrip(server, proxy, 16 * MiB)
    expect(proxy.counts.flips).toBe(3)
    expect(down.bytesTransferred).toBe(18 * MiB)
    expect(server.process.stdout.match(/checksum_mismatch/g)).toHaveLength(1)
  })

  test('slow and distant, it still finishes', async () => {
    const server = await startServer()
    const slow = { rate: 2 * MiB, delay: 50 }
    await roundTrip(server, await tcpProxy(server.port, { up: slow, down: slow }), 3 * MiB)
  })

  test('away past --retry-for is exit 75 with how to resume, and the same command does', async () => {
    const server = await startServer()
    const file = await sourceFile(12 * MiB)
    const upload = server.startCli(['upload', file.path, '--retry-for', '1s', '--limit-rate', '4M'])
    await server.reached(2 * MiB)
    await server.kill()
    expect(await upload.done).toMatchObject({
      code: 75,
      stdout: '',
      stderr: expect.stringContaining('run the same command again to resume'),
    })
    await server.start()
    expect(ok(await server.cli(['upload', file.path, '--json'])).json.resumedFrom).toBeGreaterThanOrEqual(
      2 * MiB,
    )
  })
})

describe('a gateway', () => {
  testOnce.each([502, 503, 504, 500, 429, 423, 408])(
    'that answers %i for a while, to HEAD too, costs no new upload',
    async (status) => {
      const server = await startServer()
      const rules = ['POST', 'PATCH', 'HEAD', 'GET'].map((method) => first(2, isMethod(method), [status]))
      const proxy = await httpProxy(server.port, {
        inject: (request) => rules.map((rule) => rule(request)).find(Boolean),
      })
      await roundTrip(server, proxy, 5 * MiB)
      expect(proxy.seen.filter((request) => request.status === status)).toHaveLength(8)
      expect(proxy.seen.filter((request) => request.status === 201)).toHaveLength(1)
    },
  )

  testOnce('that names a time in Retry-After is not asked again before it', async () => {
    const server = await startServer()
    const proxy = await httpProxy(server.port, {
      inject: first(1, isMethod('POST'), [503, { 'retry-after': '2' }]),
    })
    await roundTrip(server, proxy, 10)
    expect(proxy.seen[1].at - proxy.seen[0].at).toBeGreaterThanOrEqual(1990)
  })

  testOnce.each([404, 410])('that answers HEAD with %i starts no new upload', async (status) => {
    const server = await startServer()
    const rules = [first(1, isMethod('PATCH'), [status]), first(1, isMethod('HEAD'), [status])]
    const proxy = await httpProxy(server.port, {
      inject: (request) => rules[0](request) ?? rules[1](request),
    })
    await roundTrip(server, proxy, 2 * MiB)
    expect(proxy.seen.filter((request) => request.status === 201)).toHaveLength(1)
  })

  test.each([
    ['the creation', 2 * MiB, 1, (request) => request.method === 'POST'],
    ["a small file's only request", 100, 1, (request) => request.method === 'POST'],
    ['the last PATCH', 2 * MiB, 1, (_request, reply) => reply.headers['upload-offset'] === String(2 * MiB)],
    ['the join', 4 * MiB, 2, (request) => request.headers['upload-concat']?.startsWith('final')],
  ])('that loses the reply to %s leaves one finished file', async (_name, size, connections, matches) => {
    const server = await startServer()
    let lost = 0
    const proxy = await httpProxy(server.port, {
      dropReply: (request, reply) => matches(request, reply) && lost++ === 0,
    })
    // Requests of a fixed size make it send parts.
    await roundTrip(server, proxy, size, { connections, chunkSize: connections > 1 ? MiB : undefined })
    expect(lost).toBeGreaterThan(0)
  })

  test.each([
    [{ maxBody: 1_000_000 }, 6 * MiB],
    [{ maxBody: 20_000 }, 50_000],
    [{ maxBody: 100_000_000, buffer: true }, 12 * MiB],
  ])('with %j is met with requests that fit', async (rules, size) => {
    const server = await startServer()
    await roundTrip(server, await httpProxy(server.port, rules), size)
  })

  test('that buffers bodies and cuts long requests is met with shorter ones', async () => {
    const server = await startServer()
    const gateway = await httpProxy(server.port, { buffer: true, cutAfter: 1000 })
    // A pool would soon go over to pieces, which are short from the start.
    await roundTrip(server, await tcpProxy(gateway.port, { up: { rate: MiB } }), 4 * MiB, { connections: 1 })
    const sent = gateway.seen.filter(isMethod('PATCH')).map(({ headers }) => headers)
    const again = sent.findIndex(
      (each, index) => each['upload-offset'] === sent[index - 1]?.['upload-offset'],
    )
    expect(Number(sent[again]['content-length'])).toBeLessThan(Number(sent[again - 1]['content-length']))
  })
})

test('a file deleted under its download is an error, never a short file', async () => {
  const server = await startServer()
  const { id } = await server.client().upload((await sourceFile(8 * MiB)).path)
  const proxy = await tcpProxy(server.port, { down: { rate: MiB } })
  const download = server.startCli(['download', id, '--server', proxy.url])
  await until(() => proxy.bytes.down > MiB)
  await server.client().remove(id)
  proxy.cutAll()
  expect(await download.done).toMatchObject({
    code: 1,
    stdout: '',
    stderr: expect.stringContaining('no such file'),
  })
})
