// Written against the first release, and never changed to suit a later one.
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs'
import type { AddressInfo } from 'node:net'
import { text } from 'node:stream/consumers'
import Koa from 'koa'
import { Client, type FolderResult, LocalFileError, ServerError, type TransferResult } from 'longhaul/client'
import { createLonghaul, type Identity, serve } from 'longhaul/server'

const server = await serve({ dir: 'data', port: 0, token: 'sesame', prefix: '/in', quota: 11 + 3 })
const finished: string[] = []
server.events.on('finished', (file) => finished.push(`finished ${file.name}`))
const client = new Client({ server: server.url, token: 'sesame', stateDir: 'state', retryFor: 1000 })

const sent: TransferResult = await client.upload(['hello ', 'world'], { name: 'hello.txt' })
console.log(sent.size, sent.sha256, sent.verified, await text(server.read(sent.id as string)))
mkdirSync('tree/sub', { recursive: true })
writeFileSync('tree/sub/a', 'abc')
const up: FolderResult = await client.uploadFolder('tree', { metadata: { job: '7' } })
const down: FolderResult = await client.downloadFolder('tree', { output: 'out' })
for (const { files, failures, ignored } of [up, down])
  console.log(
    files.map(({ name, sha256, skipped, path }) => [name, sha256, skipped, path]),
    failures,
    ignored,
  )
for await (const { name, state, owner, metadata } of client.list())
  console.log(name, state, owner, metadata.job)

const link = await client.share('hello.txt', { expiresIn: 60_000 })
console.log(link.kind, await (await fetch(link.url)).text(), await text(client.createReadStream(link.url)))
await client.revokeLink(link.url)
await client.download('hello.txt', { output: 'out/sub/a' }).catch((error: unknown) => {
  console.log(error instanceof LocalFileError && error.code, readFileSync('out/sub/a', 'utf8'))
})
await client.upload('tree/sub/a').catch((error: unknown) => {
  console.log(error instanceof ServerError && [error.status, error.code])
})
await client.remove((await client.verify('hello.txt')).id)
console.log(finished, await client.links())
await Promise.all([client.close(), server.close()])

const authorize = (ctx: Koa.Context): Identity => ({ user: ctx.get('x-user') })
const longhaul = await createLonghaul({ dir: 'data', prefix: '/t', authorize })
const app = new Koa().use(longhaul.middleware).listen(0, '127.0.0.1')
await new Promise((resolve) => app.once('listening', resolve))
const address = `http://127.0.0.1:${(app.address() as AddressInfo).port}/t`
const other = new Client({ server: address, headers: { 'x-user': 'eve' } })
console.log((await other.info((await other.upload('tree/sub/a')).url)).owner)
await Promise.all([other.close(), longhaul.close()])
app.close()
