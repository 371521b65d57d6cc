/** Downloads from servers that are not Longhaul, and from what answers in their place. */
import { readdir, readFile } from 'node:fs/promises'
import { join } from 'node:path'
import { gzipSync } from 'node:zlib'
import { describe, expect, test } from 'vitest'
import { proxiesIn } from '../../dist/client/http/proxies.js'
import { newAgeKey } from '../support/age'
import { MiB, noise, sha256, sha256OfFile, tempDir } from '../support/files'
import { listen } from '../support/http'
import { loginPage } from '../support/http-proxy'
import { cli, startCli, until } from '../support/processes'
import { fails, ok } from '../support/server'

const content = noise(6 * MiB)
const DATE = 'Wed, 01 Jan 2025 00:00:00 GMT'

/** A file server with ranges. `vary(request, count)` may give a `status`, `headers`, a `body` and `cutAt`. */
async function site(vary = (_request, _count) => ({})) {
  const seen = []
  const { url } = await listen((request, response) => {
    const { status, headers, body = content, cutAt } = vary(request, seen.push(request) - 1) ?? {}
    if (status) return response.writeHead(status, headers).end()
    const [, first, last] = /(\d+)-(\d*)/.exec(request.headers.range) ?? []
    const part = first ? body.subarray(Number(first), last ? Number(last) + 1 : undefined) : body
    response.writeHead(first ? 206 : 200, {
      'content-length': part.length,
      'last-modified': DATE,
      ...(first && { 'content-range': `bytes ${first}-${Number(first) + part.length - 1}/${body.length}` }),
      ...headers,
    })
    if (cutAt) response.write(part.subarray(0, cutAt), () => response.destroy())
    else response.end(part)
  })
  return { url, seen }
}

async function interrupted(args, cwd) {
  const download = startCli(['download', ...args, '--limit-rate', '3M'], { cwd })
  await until(async () => {
    const name = (await readdir(cwd)).find((entry) => entry.endsWith('.checkpoint'))
    return name && readFile(join(cwd, name), 'utf8')
  })
  await download.kill()
}

describe('a login page', () => {
  test('in the middle of a download is waited out', async () => {
    const login = { status: 302, headers: { location: (await loginPage()).url } }
    const { url } = await site((_request, count) =>
      count === 0 ? { cutAt: 4 * MiB } : count < 4 ? login : {},
    )
    const cwd = await tempDir()
    const { json } = ok(await cli(['download', `${url}/big`, '--json'], { cwd }))
    expect(json.bytesTransferred).toEqual(content.length)
    expect(await sha256OfFile(join(cwd, 'big'))).toEqual(sha256(content))
  })

  test.each([[[]], [['-o', 'out']]])('at the start of a second run costs nothing: %j', async (more) => {
    const login = { status: 302, headers: { location: (await loginPage()).url } }
    let isCaptive = false
    const named = { headers: { 'content-disposition': 'attachment; filename=named' } }
    const args = [`${(await site(() => (isCaptive ? login : named))).url}/get`, ...more]
    const cwd = await tempDir()
    await interrupted(args, cwd)
    isCaptive = true
    fails(await cli(['download', ...args, '--retry-for', '1s'], { cwd }), 75, 'login page')
    isCaptive = false
    const { json } = ok(await cli(['download', ...args, '--json'], { cwd }))
    expect(json.resumedFrom > 0).toBe(true)
    expect(json.sha256).toEqual(sha256(content))
    expect((await readdir(cwd)).length).toBe(1)
  })

  test('is not saved as a file of another kind, but a page that was asked for is', async () => {
    const login = { status: 302, headers: { location: (await loginPage()).url } }
    const args = ['download', `${(await site(() => login)).url}/disk.iso`, '--retry-for', '1s']
    const cwd = await tempDir()
    fails(await cli(args, { cwd }), 1, '.html')
    ok(await cli([...args, '-o', 'page.html'], { cwd }))
    expect(await readdir(cwd)).toEqual(['page.html'])
  })
})

test.each([
  ['vol=1', 'vol=2', 'differs in one byte', false],
  ['id=3f2a9c0d5e7b41a68c1d0e9f', 'id=9c41d07be2a3f5683f2a9c0d', 'differs in one byte', false],
  ['token=one', 'token=two', 'differs', false],
  ['id=7&X-Amz-Signature=aa&X-Amz-Date=1', 'id=7&X-Amz-Signature=bb&X-Amz-Date=2', 'is the same', true],
  ['k=3f2a9c0d5e7b41a68c1d0e9f', 'k=9c41d07be2a3f5683f2a9c0d', 'is the same', true],
])('after ?%s, ?%s with equal size and date %s', async (one, two, kind, resumes) => {
  const other = kind === 'differs' ? noise(content.length, 2) : Buffer.from(content)
  if (!resumes) other[100_000] ^= 1
  const { url } = await site((request) => ({ body: request.url.endsWith(one) ? content : other }))
  const cwd = await tempDir()
  await interrupted([`${url}/get?${one}`], cwd)
  const { json } = ok(await cli(['download', `${url}/get?${two}`, '--json'], { cwd }))
  expect(json.resumedFrom > 0).toEqual(resumes)
  expect(await sha256OfFile(join(cwd, 'get'))).toEqual(sha256(other))
})

test('a decrypting download resumes under a freshly signed URL', async (context) => {
  const key = await newAgeKey(context)
  const body = await key.encrypt(content)
  const { url } = await site(() => ({ body }))
  const cwd = await tempDir()
  const args = (signature) => [`${url}/get?X-Amz-Signature=${signature}`, '--identity', key.path, '-o', 'get']
  await interrupted(args('aa'), cwd)
  expect(ok(await cli(['download', ...args('bb'), '--json'], { cwd })).json.resumedFrom).toBeGreaterThan(0)
  expect(await sha256OfFile(join(cwd, 'get'))).toBe(sha256(content))
})

test.each([
  ['Content-Length: 5', 'Transfer-Encoding: chunked'],
  ['Transfer-Encoding: chunked', 'Content-Length: 5'],
  ['Content-Length: 5', 'Content-Length: 6'],
])('an answer with %s and %s fails at once, with the reason', async (...headers) => {
  const { url } = await listen(({ socket }) =>
    socket.end(['HTTP/1.1 200 OK', ...headers, '', '5', 'hello', '0', '', ''].join('\r\n')),
  )
  fails(await cli(['download', `${url}/get`], { cwd: await tempDir() }), 1, 'in a way that HTTP forbids')
})

test.each([
  ['works once', (_request, count) => (count > 0 ? { status: 410 } : {})],
  [
    'refuses Range',
    ({ headers }, count) => (headers.range ? { status: 400 } : { cutAt: count === 0 && MiB }),
  ],
  [
    'has an ETag for each node',
    (_request, count) => ({ headers: { etag: `"${count % 3}"` }, cutAt: count < 9 && MiB }),
  ],
  [
    'has a new ETag each time',
    (_request, count) => ({ headers: { etag: `"${count}"` }, cutAt: count === 0 && MiB }),
  ],
  [
    'is 404 for a moment',
    (_request, count) => (count === 0 ? { cutAt: MiB } : count < 3 ? { status: 404 } : {}),
  ],
])('a URL that %s gives the file', async (_name, vary) => {
  const { url, seen } = await site(vary)
  const cwd = await tempDir()
  ok(await cli(['download', `${url}/x`], { cwd }))
  expect(await sha256OfFile(join(cwd, 'x'))).toEqual(sha256(content))
  expect(seen[0].headers.range).toEqual(undefined)
})

test.each([
  [Buffer.from('Résumé 写真.pdf').toString('latin1'), [], 'Résumé 写真.pdf'],
  ['caf\xe9.txt', [], 'café.txt'],
  ['.bash_profile', [], '_bash_profile'],
  ['.bash_profile', ['-o', './'], '_bash_profile'],
  ['.bash_profile', ['-o', '.mine'], '.mine'],
])('the suggested name %j with %j is saved as %j', async (name, more, saved) => {
  const { url } = await listen((request) => {
    const head = `HTTP/1.1 200 OK\r\ncontent-length: 1\r\ncontent-disposition: attachment; filename="${name}"`
    request.socket.end(`${head}\r\n\r\nx`, 'latin1')
  })
  const cwd = await tempDir()
  ok(await cli(['download', `${url}/x`, ...more], { cwd }))
  expect(await readdir(cwd)).toEqual([saved])
})

test('an encoding that was not asked for is kept, as curl keeps it, and is told of', async () => {
  const body = gzipSync('text')
  const { url } = await site(() => ({ body, headers: { 'content-encoding': 'gzip' } }))
  const { stderr, bytes } = ok(await cli(['download', `${url}/x`, '-o', '-', '--quiet']))
  expect(stderr).toEqual(expect.stringContaining('compressed with "gzip"'))
  expect(bytes).toEqual(body)
})

test('a header from the environment goes to the server alone, and a typed one to the URL beside it', async () => {
  const { url, seen } = await site()
  ok(await cli(['download', `${url}/x`, '-o', '-'], { env: { LONGHAUL_HEADER: 'X-Key: secret' } }))
  ok(await cli(['download', `${url}/x`, '-o', '-', '-H', 'X-Key: typed']))
  expect(seen.map(({ headers }) => headers['x-key'])).toEqual([undefined, 'typed'])
})

test.each([
  ['10.0.0.0/8', 'http://10.2.3.4', true],
  ['10.0.0.0/8', 'http://11.2.3.4', false],
  ['a.test, 192.168.1.0/24', 'http://192.168.1.9:81', true],
  ['fd00::/8', 'http://[fd12::1]', true],
  ['::1', 'http://[::1]:81', true],
  ['0.0.1', 'http://127.0.0.1', false],
  ['10.0.0.0/99', 'http://10.0.0.0', false],
  ['.Example.test', 'http://example.test', true],
  ['example.test', 'http://a.example.test', true],
  ['example.test', 'http://anexample.test', false],
  ['example.test:81', 'http://example.test', false],
  ['*', 'http://example.test', true],
])('NO_PROXY=%s and %s: direct is %s', (NO_PROXY, url, isDirect) => {
  expect(proxiesIn({ NO_PROXY, http_proxy: 'proxy.test:3128' })(new URL(url))).toBe(
    isDirect ? undefined : 'http://proxy.test:3128',
  )
})

test('a body that ends by closing, and was cut, is continued where a range shows that', async () => {
  const ranges = await site()
  const { url } = await listen((request, response) => {
    if (request.headers.range) return response.writeHead(307, { location: `${ranges.url}/x` }).end()
    request.socket.write(`HTTP/1.1 200 OK\r\nlast-modified: ${DATE}\r\n\r\n`)
    request.socket.end(content.subarray(0, MiB))
  })
  expect(sha256(ok(await cli(['download', `${url}/x`, '-o', '-'])).bytes)).toBe(sha256(content))
})

test('without a validator, --sha256 resumes, and a login page after a cut is waited out', async () => {
  const login = { status: 302, headers: { location: (await loginPage()).url } }
  const bare = { headers: { 'last-modified': [] } }
  const args = [`${(await site(() => bare)).url}/x`, '--sha256', sha256(content)]
  const cwd = await tempDir()
  await interrupted(args, cwd)
  expect(ok(await cli(['download', ...args, '--json'], { cwd })).json.resumedFrom).toBeGreaterThan(0)
  const { url } = await site((_request, count) =>
    count === 0 ? { ...bare, cutAt: MiB } : count < 4 ? login : bare,
  )
  expect(ok(await cli(['download', `${url}/get.php`, '--json'], { cwd })).json.sha256).toBe(sha256(content))
})

test('compressed bytes are not continued with plain ones', async () => {
  const packed = { body: noise(content.length, 2), headers: { 'content-encoding': 'gzip' }, cutAt: MiB }
  const { url } = await site((_request, count) => (count === 0 ? packed : {}))
  expect(ok(await cli(['download', `${url}/x`, '--json'], { cwd: await tempDir() })).json.sha256).toBe(
    sha256(content),
  )
})

test('a finished file of equal size and date is not taken for that of another URL', async () => {
  const other = noise(content.length, 2)
  const { url } = await site((request) => ({ body: request.url.endsWith('1') ? content : other }))
  const cwd = await tempDir()
  ok(await cli(['download', `${url}/get?vol=1`], { cwd }))
  expect((await cli(['download', `${url}/get?vol=2`], { cwd })).code).toBe(1)
  ok(await cli(['download', `${url}/get?vol=2`, '--force'], { cwd }))
  expect(await sha256OfFile(join(cwd, 'get'))).toBe(sha256(other))
})

test('a link that works once is not spent by --connections', async () => {
  const { url } = await site((_request, count) =>
    count > 0 ? { status: 410 } : { headers: { 'accept-ranges': 'bytes' } },
  )
  const { json } = ok(
    await cli(['download', `${url}/x`, '--connections', '4', '--json'], { cwd: await tempDir() }),
  )
  expect(json.sha256).toBe(sha256(content))
})
