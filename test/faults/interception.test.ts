/** Only the server speaks for the server. */
import { link, readdir, readFile, rm, utimes } from 'node:fs/promises'
import { request as httpRequest } from 'node:http'
import { connect } from 'node:net'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { describe, expect, test } from 'vitest'
import { flipByte, KiB, MiB, sha256OfFile, sourceFile, tempDir } from '../support/files'
import { listen } from '../support/http'
import { first, httpProxy, loginPage } from '../support/http-proxy'
import { certificate, stockTus } from '../support/peers'
import { until } from '../support/processes'
import { ok, startServer } from '../support/server'
import { tcpProxy } from '../support/tcp-proxy'

const HTML = { 'content-type': 'text/html' }
const STAND_INS = {
  'its own 404': async () => [404],
  'its own 410': async () => [410],
  'its own 403': async () => [403, HTML, '<p>Blocked'],
  'a page': async () => [200, HTML, '<p>Welcome'],
  'a redirect to a login page': async () => [302, { location: (await loginPage()).url }],
  'a redirect to itself': async () => [302, { location: '/again' }],
}

async function gatewayTo(port) {
  const gateway = await httpProxy(port)
  const link = await tcpProxy(gateway.port)
  const intercepted = (answer) => {
    gateway.rules.inject = () => answer
    link.cutAll()
  }
  /** Until the client has met it a few times. */
  const standInBriefly = async (answer) => {
    const before = gateway.seen.length
    intercepted(answer)
    await until(() => gateway.seen.length > before + 3)
    gateway.rules.inject = undefined
  }
  return { ...link, gateway, intercepted, standInBriefly }
}

test('a command that is stopped between a few of its first answers does not take the gateway for the server', async () => {
  const server = await startServer()
  const gateway = await httpProxy(server.port, {
    inject: () => (gateway.seen.length <= 4 ? [404] : undefined),
  })
  const upload = server.startCli(['upload', (await sourceFile(5)).path, '--server', gateway.url])
  await until(() => gateway.seen.length >= 2)
  upload.child.kill('SIGSTOP')
  await sleep(2500)
  upload.child.kill('SIGCONT')
  ok(await upload.done)
})

test.each(Object.keys(STAND_INS))('a gateway that answers with %s is an outage, both ways', async (kind) => {
  const server = await startServer()
  const { url, gateway, bytes, standInBriefly } = await gatewayTo(server.port)
  const answer = await STAND_INS[kind]()
  const client = server.client({ server: url })
  const file = await sourceFile(8 * MiB)
  const uploading = client.upload(file.path, { limitRate: 8 * MiB })
  await server.reached(2 * MiB)
  await standInBriefly(answer)
  const { id } = await uploading
  expect(gateway.seen.filter(({ status }) => status === 201)).toHaveLength(1)
  const downloading = client.download(id, { output: await tempDir(), limitRate: 8 * MiB })
  await until(() => bytes.down > MiB)
  await standInBriefly(answer)
  expect(await sha256OfFile((await downloading).path)).toBe(file.sha256)
  gateway.rules.inject = first(2, ({ method }) => method === 'DELETE', answer)
  await client.remove(id)
  expect(await server.files()).toEqual([])
})

test.each(['its own 404', 'a redirect to a login page'])(
  'a second run that meets %s keeps its progress',
  async (kind) => {
    const server = await startServer()
    const { url, gateway, intercepted } = await gatewayTo(server.port)
    const answer = await STAND_INS[kind]()
    const file = await sourceFile(12 * MiB)
    const cwd = await tempDir()
    const interruptedThenResumed = async (args, isPartlyDone) => {
      const running = server.startCli([...args, '--limit-rate', '6M'], { cwd })
      await until(isPartlyDone)
      await running.kill()
      intercepted(answer)
      expect((await server.cli([...args, '--retry-for', '1s'], { cwd })).code).not.toBe(0)
      gateway.rules.inject = undefined
      const { json } = ok(await server.cli([...args, '--json'], { cwd }))
      expect(json.resumedFrom > 0).toBe(true)
      expect(json.verified).toBe(true)
      return json
    }
    const sent = await interruptedThenResumed(['upload', file.path, '--endpoint', `${url}/files`], () =>
      server.reached(2 * MiB),
    )
    const isSaved = () => readFile(join(cwd, `${file.name}.part.checkpoint`), 'utf8').catch(() => '')
    for (const address of [sent.url, `${url}/files/${file.name}`]) {
      await interruptedThenResumed(['download', address], isSaved)
      expect(await readdir(cwd)).toEqual([file.name])
      await rm(join(cwd, file.name))
    }
  },
)

test("in front of another tus server, a gateway's 404 starts no new upload, and the server's own does", async () => {
  const stock = await stockTus()
  const { url, gateway, bytes, standInBriefly } = await gatewayTo(stock.port)
  const file = await sourceFile(8 * MiB)
  const options = { endpoint: `${url}/files`, limitRate: 4 * MiB }
  const uploading = (await startServer()).client().upload(file.path, options)
  const creations = () => gateway.seen.filter(({ status }) => status === 201).length
  await until(() => bytes.up > MiB)
  await standInBriefly([404])
  await until(() => bytes.up > 4 * MiB)
  expect(creations()).toBe(1)
  for (const name of await readdir(stock.dir)) await rm(join(stock.dir, name))
  await standInBriefly([502])
  expect(await sha256OfFile(join(stock.dir, (await uploading).id))).toBe(file.sha256)
  expect(creations()).toBe(2)
})

test.each([
  ['turns HEAD into GET', { method: ({ method }) => (method === 'HEAD' ? 'GET' : method) }],
  ['sends bodies on without their length', { chunked: true }],
])('a proxy that %s is no obstacle', async (_name, rules) => {
  const server = await startServer()
  const gateway = await httpProxy(server.port, rules)
  const link = await tcpProxy(gateway.port, { up: { cutEvery: 2.5 * MiB, flipAt: [1.5 * MiB] } })
  const client = server.client({ server: link.url })
  for (const size of [0, 100, 6 * MiB + 1]) {
    const file = await sourceFile(size)
    expect(await client.upload(file.path)).toMatchObject({ verified: true, sha256: file.sha256 })
    expect(await client.upload([file.content], { name: 'piped' })).toMatchObject({ sha256: file.sha256 })
  }
  expect(link.counts.cuts > 1).toBe(true)
  expect(link.counts.flips).toBe(1)
})

test.each(['http', 'https'])('a proxy for %s that goes silent costs the stall timeout', async (scheme) => {
  const { certPath, keyPath } = await certificate()
  const tls = scheme === 'https' ? ['--tls-cert', certPath, '--tls-key', keyPath] : []
  const server = await startServer(tls, { scheme })
  let requests = 0
  const proxy = await listen((request, response) => {
    if (requests++ === 0) return
    const { method, headers } = request
    const passOn = (reply) => reply.pipe(response.writeHead(reply.statusCode, reply.headers))
    request.pipe(httpRequest(request.url, { method, headers }, passOn))
  })
  proxy.server.on('connect', (_request, socket) => {
    socket.on('error', () => {})
    if (requests++ === 0) return
    const upstream = connect(server.port, '127.0.0.1', () => socket.write('HTTP/1.1 200 OK\r\n\r\n'))
    socket.pipe(upstream.on('error', () => {})).pipe(socket)
  })
  const env = { [`${scheme}_proxy`]: proxy.url, LONGHAUL_CACERT: certPath }
  ok(await server.cli(['upload', (await sourceFile(MiB)).path, '--stall-timeout', '1s'], { env }))
  expect(requests).toBeGreaterThan(1)
})

test.each([
  [8_000, 100_000],
  [32_000, 400 * KiB],
])('a link of %i bytes a second is not taken for silent', async (rate, size) => {
  const server = await startServer()
  const link = await tcpProxy(server.port, { up: { rate } })
  const file = await sourceFile(size)
  const sent = await server.client({ server: link.url, stallTimeout: 2000 }).upload(file.path)
  expect(sent).toMatchObject({ sha256: file.sha256, bytesTransferred: size })
})

test('time asleep does not count against --retry-for', async () => {
  const server = await startServer()
  const file = await sourceFile(8 * MiB)
  const upload = server.startCli(['upload', file.path, '--retry-for', '6s', '--limit-rate', '4M'])
  await server.reached(MiB)
  await server.kill()
  await until(() => upload.stderr.includes('Trying again'))
  upload.child.kill('SIGSTOP')
  await sleep(7000)
  const before = upload.stderr
  upload.child.kill('SIGCONT')
  await sleep(200)
  await server.start()
  expect(ok(await upload.done).stderr).toContain(before)
})

describe('a source that is touched all the time', () => {
  async function whileTouched(file, touch, uploading) {
    let isDone = false
    const done = uploading.finally(() => {
      isDone = true
    })
    for (let count = 0; !isDone; await sleep(10)) await touch(file.path, count++)
    return done
  }
  const hardLink = (path, count) => link(path, `${path}.${count}`)

  test.each([
    ['by hard links', hardLink, 1],
    ['by hard links, over three connections', hardLink, 3],
    ['by new times', (path, count) => utimes(path, count, count), 1],
  ])('%s is sent once', async (_name, touch, connections) => {
    const server = await startServer()
    const file = await sourceFile(6 * MiB + 5)
    const uploading = server.client().upload(file.path, { limitRate: 8 * MiB, connections })
    expect(await whileTouched(file, touch, uploading)).toMatchObject({ sha256: file.sha256, verified: true })
    expect(server.process.stdout).not.toContain('upload terminated')
    expect(await server.files()).toHaveLength(1)
  })

  test.each(['Longhaul', 'stock tus'])(
    'and changed under an unchanged time is never mixed on %s',
    async (peer) => {
      const [server, stock] = [await startServer(), await stockTus()]
      const link = await tcpProxy(peer === 'Longhaul' ? server.port : stock.port)
      const file = await sourceFile(8 * MiB)
      await utimes(file.path, 1e9, 1e9)
      const upload = server.startCli([
        'upload',
        file.path,
        '--endpoint',
        `${link.url}/files`,
        '--limit-rate',
        '8M',
        '--json',
      ])
      await until(() => link.bytes.up > MiB)
      upload.child.kill('SIGSTOP')
      for (const position of [5, file.size - 5]) await flipByte(file.path, position)
      await utimes(file.path, 1e9, 1e9)
      upload.child.kill('SIGCONT')
      const { id } = ok(await whileTouched(file, hardLink, upload.done)).json
      const changed = await sha256OfFile(file.path)
      if (peer === 'Longhaul') expect(await server.files()).toMatchObject([{ sha256: changed }])
      else expect(await sha256OfFile(join(stock.dir, id))).toBe(changed)
    },
  )
})

test('a large first request that meets silence is given up after a few stall timeouts', async () => {
  const server = await startServer()
  const link = await tcpProxy(server.port, { up: { stallAfter: MiB } })
  const file = await sourceFile(5 * MiB)
  await server.client({ server: link.url, stallTimeout: 1000 }).upload(file.path, { chunkSize: 5 * MiB })
  expect(link.counts.stalls).toBe(1)
})
