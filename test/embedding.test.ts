import { buffer } from 'node:stream/consumers'
import Koa from 'koa'
import { Client } from 'longhaul/client'
import { createLonghaul, serve } from 'longhaul/server'
import { expect, onTestFinished, test } from 'vitest'
import { MiB, sha256, sourceFile, tempDir } from './support/files'
import { listen, send } from './support/http'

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
    expect([answer.text, answer.headers['content-security-policy']]).toEqual(['the host app', undefined])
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
