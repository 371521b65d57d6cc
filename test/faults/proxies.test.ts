import { readFile } from 'node:fs/promises'
import { request as httpRequest } from 'node:http'
import { createServer as createTlsServer } from 'node:https'
import { connect } from 'node:net'
import { describe, expect, test } from 'vitest'
import { draft } from '../support/draft'
import { inserted, MiB, noise, prose, sha256, sourceFile } from '../support/files'
import { bearer, create, listen, send } from '../support/http'
import { httpProxy } from '../support/http-proxy'
import { metered } from '../support/metered'
import { caddy, certificate, nginx } from '../support/peers'
import { needs, ROOT, until } from '../support/processes'
import { fails, ok, startServer } from '../support/server'

const TOKEN = 'a-token-for-the-tests'

/** Uploads, shares and downloads with the command line, and returns the share link. */
async function useThrough(server, address, { size = 2 * MiB, env = {} } = {}) {
  const file = await sourceFile(size)
  const run = async (...args) =>
    ok(await server.cli(args, { env: { LONGHAUL_SERVER: address, LONGHAUL_TOKEN: TOKEN, ...env } }))
  const url = (await run('upload', file.path)).stdout.trim()
  expect(url.startsWith(`${address}/files/`)).toBe(true)
  expect(sha256((await run('download', url, '-o', '-')).bytes)).toBe(file.sha256)
  return { link: (await run('share', url)).stdout.trim(), file, run }
}

test('nginx with its default settings, 1 MB bodies and buffering, is no obstacle', async (context) => {
  needs(context, 'nginx')
  const server = await startServer(['--token', TOKEN])
  await useThrough(server, (await nginx(`location / { proxy_pass ${server.url}; }`)).url, { size: 20 * MiB })
})

test('nor is it to deltas and compression, whose bodies have no length', async (context) => {
  needs(context, 'nginx')
  const server = await startServer()
  const gateway = await nginx(`location / { proxy_pass ${server.url}; }`)
  const { up, down } = await metered(server, { port: new URL(gateway.url).port })
  const [older, options] = [prose(24 * MiB), { compress: 'on' }]
  await up(older, options)
  const sent = await up(inserted(older, 9 * MiB, prose(2 * MiB, 2)), options)
  for (const { wire } of [sent, await down(sent, older, options)]) expect(wire).toBeLessThan(1.5 * MiB)
})

test('nginx with the configuration in the docs serves uploads, links and the page under a prefix', async (context) => {
  needs(context, 'nginx')
  const server = await startServer(['--token', TOKEN, '--behind-proxy'])
  const [, block] = /```nginx\n(location .*?)```/s.exec(await readFile(`${ROOT}docs/deployment.md`, 'utf8'))
  const url = `${(await nginx(block.replace('http://127.0.0.1:1080', server.url))).url}/transfer`
  const { link, file, run } = await useThrough(server, url, { size: 20 * MiB })
  expect(link.startsWith(`${url}/s/`)).toBe(true)
  expect(sha256((await run('download', link, '-o', '-')).bytes)).toBe(file.sha256)
  expect((await create({ url }, 1, bearer(TOKEN))).startsWith(`${url}/files/`)).toBe(true)
  for (const page of [`${url}/`, link, `${link}/`]) {
    const [, script] = /src="([^"]+app\.js)"/.exec((await send('GET', page, { accept: 'text/html' })).text)
    expect((await send('GET', new URL(script, page))).status).toBe(200)
  }
})

test('behind a proxy that ends TLS, --public-url gives the links, and a private CA must be named', async () => {
  const { cert, key, certPath } = await certificate()
  const server = await startServer(['--token', TOKEN])
  const proxy = await httpProxy(server.port, { prefix: '/a/b' }, createTlsServer({ cert, key }))
  const address = `https://localhost:${proxy.port}/a/b`
  await server.restart(['--token', TOKEN, '--public-url', `${address}/`])
  fails(await server.cli(['ls', '--server', address]), 1, '--cacert')
  for (const variable of ['LONGHAUL_CACERT', 'CURL_CA_BUNDLE', 'NODE_EXTRA_CA_CERTS']) {
    expect(
      (await useThrough(server, address, { env: { [variable]: certPath } })).link.startsWith(`${address}/s/`),
    ).toBe(true)
  }
})

test('forwarded headers count only with --behind-proxy', async () => {
  const server = await startServer(['--open'])
  const forwarded = {
    'x-forwarded-proto': 'https',
    'x-forwarded-host': 'files.test',
    'x-forwarded-port': '8443',
  }
  expect((await create(server, 1, forwarded)).startsWith(server.url)).toBe(true)
  await server.restart(['--open', '--behind-proxy'])
  expect(await create(server, 1, forwarded)).toMatch(/^https:\/\/files\.test:8443\/files\//)
  expect(await create(server, 1, { forwarded: 'for=x;proto=https;host="files.test"' })).toMatch(
    /^https:\/\/files\.test\/files\//,
  )
})

test('the server speaks TLS itself, and HTTPS_PROXY, HTTP_PROXY and NO_PROXY are followed', async () => {
  const { certPath, keyPath } = await certificate()
  const secure = await startServer(['--token', TOKEN, '--tls-cert', certPath, '--tls-key', keyPath], {
    scheme: 'https',
  })
  const plain = await startServer(['--token', TOKEN])
  const seen = new Set()
  const proxy = await listen((request, response) => {
    seen.add('forwarded')
    const options = {
      port: plain.port,
      host: '127.0.0.1',
      path: request.url.slice(plain.url.length),
      method: request.method,
      headers: request.headers,
    }
    request.pipe(
      httpRequest(options, (reply) => reply.pipe(response.writeHead(reply.statusCode, reply.headers))),
    )
  })
  proxy.server.on('connect', (request, socket) => {
    seen.add(request.headers.authorization ? 'token shown to the proxy' : 'tunnelled')
    const upstream = connect(secure.port, '127.0.0.1', () => socket.write('HTTP/1.1 200 OK\r\n\r\n'))
    for (const [from, to] of [
      [socket, upstream],
      [upstream, socket],
    ])
      from.on('error', () => to.destroy()).pipe(to)
  })
  const env = { LONGHAUL_CACERT: certPath, HTTPS_PROXY: proxy.url }
  await useThrough(secure, secure.url, { env: { ...env, NO_PROXY: '127.0.0.1' } })
  await useThrough(plain, plain.url, { env })
  expect([...seen]).toEqual([])
  await useThrough(secure, secure.url, { env })
  await useThrough(plain, plain.url, { env: { http_proxy: `127.0.0.1:${proxy.port}` } })
  expect([...seen]).toEqual(['tunnelled', 'forwarded'])
})

test('redirects are followed, and a token or header never goes to another origin', async () => {
  const server = await startServer()
  const other = await httpProxy(server.port)
  const front = await httpProxy(server.port, {
    inject: (request) => [307, { location: other.url + request.url }],
  })
  const { run } = await useThrough(server, front.url, { env: { LONGHAUL_HEADER: 'X-Key: 1' } })
  expect(front.seen.every(({ headers }) => headers.authorization && headers['x-key'])).toBe(true)
  expect(other.seen.filter(({ headers }) => headers.authorization || headers['x-key'])).toEqual([])
  await run('download', `${other.url}/files/source.bin`)
  expect(other.seen.filter(({ headers }) => headers.authorization)).toEqual([])
})

describe("the IETF draft's 104", () => {
  const client = draft(6)
  const content = noise(4 * MiB)
  const STREAMING = 'proxy_http_version 1.1; proxy_request_buffering off; proxy_buffering off;'

  test.for([
    ['its defaults', [], ''],
    ['HTTP/1.1 and no forwarded headers', [], STREAMING],
    ['a setting for WebSockets', [], `${STREAMING} proxy_set_header Connection upgrade;`],
    ['kept connections', ['--behind-proxy'], `${STREAMING} proxy_set_header Connection "";`],
  ])('is not sent to nginx with %s, and uploads work', async ([_name, args, directives], context) => {
    needs(context, 'nginx')
    const server = await startServer(['--open', ...args])
    const location = `proxy_pass ${server.url}; client_max_body_size 0; proxy_set_header Host $http_host;`
    const front = await nginx(`location / { ${location} ${directives} }`)
    expect(await client.create(front, true, content)).toMatchObject({
      interim: [],
      json: { sha256: sha256(content) },
    })
    const { location: url } = (await client.create(front, false, content.subarray(0, MiB))).headers
    expect((await client.resume(url, content)).json.sha256).toBe(sha256(content))
  })

  test('passes Caddy once it is switched on, and a cut creation resumes', async (context) => {
    needs(context, 'caddy')
    const server = await startServer(['--open', '--behind-proxy'])
    const front = await caddy(server.port)
    expect(await client.create(front, true, content)).toMatchObject({ status: 201, interim: [] })
    await server.restart(['--open', '--behind-proxy', '--interim-responses', 'on'])
    const { request, url } = await client.begin(front, content, MiB)
    await until(async () => (await server.record(url)).offset > 0)
    request.destroy()
    expect((await client.resume(url, content)).json.sha256).toBe(sha256(content))
    expect(await client.create(front, true, content)).toMatchObject({
      status: 201,
      interim: [{ status: 104 }],
    })
  })

  test('can be switched off', async () => {
    const server = await startServer(['--interim-responses', 'off'])
    expect(await client.create(server, true, 'x')).toMatchObject({ status: 201, interim: [] })
  })
})
