import { readdir, readFile, rename, utimes } from 'node:fs/promises'
import { dirname, join } from 'node:path'
import { expect, test } from 'vitest'
import { MiB, noise, sha256, sha256OfFile, sourceFile, tempDir } from '../support/files'
import { listen } from '../support/http'
import { httpProxy } from '../support/http-proxy'
import { nginx, stockTus } from '../support/peers'
import { cli, needs, startCli, until } from '../support/processes'
import { ok } from '../support/server'
import { tcpProxy } from '../support/tcp-proxy'

async function interrupted(args, proxy, direction, options) {
  proxy.rules[direction].rate = 4 * MiB
  const first = startCli(args, options)
  await until(() => proxy.bytes[direction] > 5 * MiB)
  await first.kill('SIGINT')
  proxy.rules[direction] = { cutEvery: 3 * MiB }
}

test.each([false, true])(
  'upload --endpoint resumes on stock @tus/server, unless the file changed: %s',
  async (hasChanged) => {
    const stock = await stockTus()
    const proxy = await tcpProxy(stock.port)
    let file = await sourceFile(14 * MiB)
    const args = ['upload', file.path, '--endpoint', `${proxy.url}/files`, '--json']
    const options = { env: { LONGHAUL_STATE_DIR: await tempDir() } }
    await interrupted(args, proxy, 'up', options)
    if (hasChanged) file = await sourceFile(file.size, { dir: dirname(file.path), seed: 2 })
    const { json, stderr } = ok(await cli(args, options))
    expect(json.verified).toBe(false)
    expect(json.resumedFrom > 0).toEqual(!hasChanged)
    expect(stderr).toContain('could not be verified')
    expect(await sha256OfFile(join(stock.dir, json.id))).toBe(file.sha256)
  },
)

test('a pipe goes to stock @tus/server too', async () => {
  const stock = await stockTus()
  const content = noise(5 * MiB)
  const { json } = ok(
    await cli(['upload', '-', '--name', 'p', '--endpoint', stock.endpoint, '--json'], { input: content }),
  )
  expect(await sha256OfFile(join(stock.dir, json.id))).toBe(sha256(content))
  expect(JSON.parse(await readFile(join(stock.dir, `${json.id}.json`), 'utf8')).size).toBe(content.length)
})

test.for([false, true])(
  'download resumes from nginx, unless the file was replaced: %s',
  async (isReplaced, context) => {
    needs(context, 'nginx')
    let file = await sourceFile(14 * MiB, { name: 'big é.iso' })
    const proxy = await tcpProxy((await nginx(`root ${dirname(file.path)};`)).port)
    const cwd = await tempDir()
    const args = ['download', `${proxy.url}/big%20%C3%A9.iso`, '--json', '--connections', '2']
    await interrupted(args, proxy, 'down', { cwd })
    if (isReplaced) {
      const { path } = file
      file = await sourceFile(file.size, { name: file.name, seed: 2 })
      await utimes(file.path, 1e9, 1e9)
      await rename(file.path, path)
    }
    const { json, stderr } = ok(await cli(args, { cwd }))
    expect(json.verified).toBe(false)
    expect(json.resumedFrom > 0).toEqual(!isReplaced)
    expect(stderr.includes('starting over')).toEqual(isReplaced)
    expect(stderr).toContain('could not be verified')
    expect(await sha256OfFile(join(cwd, file.name))).toBe(file.sha256)
    expect(ok(await cli(args, { cwd })).json.bytesTransferred).toBe(0)
    expect(ok(await cli([...args, '-o', 'checked', '--sha256', file.sha256], { cwd })).json.verified).toBe(
      true,
    )
    expect((await cli([...args, '-o', 'wrong', '--sha256', sha256('')], { cwd })).code).toBe(3)
    expect((await readdir(cwd)).sort()).toEqual([file.name, 'checked'])
  },
)

test.each([
  ['ignores Range', { length: true, etag: true }, 'ignores ranges'],
  ['gives no length', { etag: true }, 'neither a checksum nor a length'],
  ['gives no validator', { length: true, ranges: true }, 'gives no validator'],
  ['gives nothing', {}, 'no way to resume'],
])(
  'from a server that %s and then breaks off, the file is right and a notice says what was lacking',
  async (_name, can, words) => {
    const content = noise(3 * MiB)
    let wholeRequests = 0
    const { url } = await listen((request, response) => {
      const [, first, last] = (can.ranges && /(\d+)-(\d+)/.exec(request.headers.range)) || []
      const body = first ? content.subarray(Number(first), Number(last) + 1) : content
      response.writeHead(first ? 206 : 200, {
        'content-disposition': 'attachment; filename="../named.bin"',
        ...(can.length && { 'content-length': body.length }),
        ...(can.etag && { etag: '"1"' }),
        ...(first && { 'content-range': `bytes ${first}-${last}/${content.length}` }),
      })
      if (!request.headers.range && wholeRequests++ === 0)
        response.write(body.subarray(0, 2 * MiB), () => response.destroy())
      else response.end(body)
    })
    const cwd = await tempDir()
    expect(ok(await cli(['download', `${url}/x`], { cwd })).stderr).toContain(words)
    expect(await sha256OfFile(join(cwd, 'named.bin'))).toBe(sha256(content))
    ok(await cli(['download', `${url}/x`], { cwd }))
    expect(await readdir(cwd)).toEqual(['named.bin'])
  },
)

test('--chunk-size suits a tus server that wants requests of one size, for a file and a pipe', async () => {
  const stock = await stockTus()
  const gateway = await httpProxy(stock.port)
  const file = await sourceFile(27 * MiB + 1)
  for (const source of [file.path, '-']) {
    const args = [
      'upload',
      source,
      '--name',
      'n',
      '--endpoint',
      `${gateway.url}/files`,
      '--chunk-size',
      '13M',
      '--json',
    ]
    const { json } = ok(
      await cli(args, { input: file.content, env: { LONGHAUL_STATE_DIR: await tempDir() } }),
    )
    const patches = gateway.seen.splice(0).filter(({ method }) => method === 'PATCH')
    expect(patches.map(({ headers }) => Number(headers['content-length']))).toEqual([
      13 * MiB,
      13 * MiB,
      MiB + 1,
    ])
    expect(await sha256OfFile(join(stock.dir, json.id))).toBe(file.sha256)
  }
})
