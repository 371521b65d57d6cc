import { once } from 'node:events'
import { createServer } from 'node:http2'
import { join } from 'node:path'
import { buffer } from 'node:stream/consumers'
import { build } from 'esbuild'
import Koa from 'koa'
import { Client } from 'longhaul/client'
import { createLonghaul, serve } from 'longhaul/server'
import { expect, onTestFinished, test } from 'vitest'
import { MiB, sha256, sourceFile, tempDir } from '../support/files'
import { hookReceiver, listen, send } from '../support/http'
import { needs, ROOT, run } from '../support/processes'

async function host(options) {
  const longhaul = await createLonghaul({ dir: await tempDir(), prefix: '/my/transfer/', ...options })
  onTestFinished(() => longhaul.close())
  const app = new Koa().use(longhaul.middleware).use((ctx) => {
    ctx.body = 'the host app'
  })
  const { url } = await listen(app.callback())
  const stateDir = await tempDir()
  return {
    longhaul,
    url,
    clientOf: (user) => new Client({ server: `${url}/my/transfer`, headers: { 'x-user': user }, stateDir }),
  }
}

const authorize = async (ctx) => (ctx.get('x-user') ? { user: ctx.get('x-user'), quota: 8 * MiB } : undefined)

test('it mounts under a prefix, asks `authorize`, tells of each stage, and leaves other paths alone', async () => {
  const { longhaul, url, clientOf } = await host({ authorize })
  const heard = []
  for (const event of ['created', 'progress', 'finished', 'terminated'])
    longhaul.events.on(event, ({ owner }) => heard.push(`${event} ${owner}`))
  longhaul.events.on('created', () => Promise.reject(new Error("A listener's failure is not the upload's.")))
  const file = await sourceFile(5 * MiB)
  const alice = clientOf('alice')
  const { id, url: fileUrl } = await alice.upload(file.path)
  expect(fileUrl).toBe(`${url}/my/transfer/files/${id}`)
  expect(sha256(await buffer(longhaul.read(id)))).toBe(file.sha256)
  expect(sha256((await send('GET', (await alice.share(id)).url)).body)).toBe(file.sha256)
  expect((await send('GET', fileUrl)).status).toBe(401)
  await expect(clientOf('bob').info(id)).rejects.toMatchObject({ code: 'not_found' })
  await expect(alice.upload(file.path)).rejects.toMatchObject({ code: 'quota_exceeded' })
  await alice.remove(id)
  expect([...new Set(heard)]).toEqual([
    'created alice',
    'progress alice',
    'finished alice',
    'terminated alice',
  ])

  for (const path of ['/files', '/my/transferred', '/my/transfer/other']) {
    const answer = await send('GET', url + path)
    expect(answer.text).toBe('the host app')
    expect(answer.headers['content-security-policy']).toEqual(undefined)
  }
  expect((await send('GET', `${url}/my/transfer`)).headers.location).toBe('./transfer/')
})

test('it does not mount without a way in, or with options that make no sense', async () => {
  await expect(host({})).rejects.toThrow(/authorize.*token.*open/)
  await expect(host({ open: true, quota: '10G' })).rejects.toThrow('quota must be a number')
})

test('`serve` runs on its own, and lets go of the directory when closed', async () => {
  const dir = await tempDir()
  for (const _round of [1, 2]) {
    const server = await serve({ dir, port: 0 })
    expect((await send('GET', `${server.url}/healthz`)).json).toEqual({ status: 'ok' })
    await server.close()
  }
})

test('it works in an app on node:http2', async (context) => {
  needs(context, 'curl')
  const { url: hooksUrl, hooks } = await hookReceiver()
  const longhaul = await createLonghaul({
    dir: await tempDir(),
    open: true,
    hooksHttp: hooksUrl,
    maxSize: 8 * MiB,
  })
  const server = createServer(new Koa().use(longhaul.middleware).callback())
  await once(server.listen(0, '127.0.0.1'), 'listening')
  onTestFinished(() => longhaul.close().then(() => void server.close()))
  const host = `127.0.0.1:${server.address().port}`
  const curl = (args, input = undefined) =>
    run('curl', ['-sS', '--http2-prior-knowledge', ...args], { input })
  const file = await sourceFile(5 * MiB)
  for (const source of [file.path, '-']) {
    const { url } = (await curl(['-T', source, `http://${host}/files/a`], file.content)).json
    expect(url).toContain(host)
    expect(sha256((await curl([url])).bytes)).toBe(file.sha256)
    expect((await curl(['-r', '5-9', url])).bytes).toEqual(file.content.subarray(5, 10))
  }
  const tus = ['-i', '-H', 'Tus-Resumable: 1.0.0', '-H', 'Content-Type: application/offset+octet-stream']
  const created = await curl([...tus, '-H', `Upload-Length: ${file.size}`, '-d', '', `http://${host}/files`])
  const [, url] = /location: (\S+)/.exec(created.stdout)
  const patched = await curl([...tus, '-H', 'Upload-Offset: 0', '-X', 'PATCH', '-T', '-', url], file.content)
  expect(patched.stdout).toContain(`upload-offset: ${file.size}`)
  expect((await curl([`http://${host}/files/absent`])).json.code).toBe('not_found')
  expect((await curl([`http://${host}/api/files`])).json.files).toHaveLength(3)
  const draft = ['-i', '-H', 'Upload-Draft-Interop-Version: 6', '-H', 'Upload-Complete: ?1', '-d', 'x']
  expect((await curl([...draft, `http://${host}/files`])).stdout).toMatch(/HTTP\/2 104.*HTTP\/2 201/s)
  expect(hooks[0].Event.HTTPRequest.Header.Host).toEqual([host])
})

test.each(['cjs', 'esm'])('the client works when esbuild has bundled it as %s', async (format) => {
  const { url } = await host({ open: true })
  const file = await sourceFile(MiB)
  const cwd = await tempDir()
  const contents = `import { Client } from 'longhaul/client'
    const client = new Client({ server: '${url}/my/transfer', stateDir: '.' })
    client.upload(process.argv[2]).then(({ id }) => client.download(id)).then(({ sha256 }) => console.log(sha256))`
  // What every ES bundle with a CommonJS dependency needs.
  const js =
    format === 'esm'
      ? "const require = process.getBuiltinModule('module').createRequire(import.meta.url)"
      : ''
  const outfile = join(cwd, format === 'esm' ? 'app.mjs' : 'app.cjs')
  await build({
    stdin: { contents, resolveDir: ROOT },
    bundle: true,
    platform: 'node',
    format,
    banner: { js },
    outfile,
  })
  expect(await run(process.execPath, [outfile, file.path], { cwd })).toMatchObject({
    stderr: '',
    stdout: `${file.sha256}\n`,
  })
})
