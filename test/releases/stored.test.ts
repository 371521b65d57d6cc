/** What a release stored opens, whole, with today's code. */

import { readdir, readFile, writeFile } from 'node:fs/promises'
import { dirname, join } from 'node:path'
import { text } from 'node:stream/consumers'
import { describe, expect, test } from 'vitest'
import { HOUR, serverWithClock } from '../support/clock'
import { MiB, noise, sha256, sha256OfFile, sourceFile, tempDir } from '../support/files'
import { bearer, create, encodeMetadata, listen, offsetOf, patch, send, store } from '../support/http'
import { testOnce } from '../support/once'
import { nginx } from '../support/peers'
import { needs, until } from '../support/processes'
import { TODAY, useRelease } from '../support/release'
import { ok, startServer } from '../support/server'
import { RELEASES } from './releases'

const SIZE = 16 * MiB
const SLOWLY = ['--limit-rate', '6M']

async function upgrade(server) {
  server.bin = TODAY.bin
  await server.restart()
}

async function savedBytes(cwd, name) {
  const saved = await readFile(join(cwd, `${name}.part.checkpoint`), 'utf8').catch(() => '{"spans":[]}')
  return JSON.parse(saved).spans.reduce((sum, { start, end }) => sum + end - start, 0)
}

describe.each(RELEASES)('stored by %s', (commit) => {
  const release = useRelease(commit)
  const old = { bin: release.bin }

  test('files in every state, tokens, quotas, links and sessions', async () => {
    const users = { alice: ['--quota', '30M'], bob: ['--scope', 'read'] }
    const server = await startServer([], { ...old, users })
    const { alice, bob } = server.tokens
    const env = { LONGHAUL_TOKEN: alice }
    const run = async (...args) => ok(await server.cli([...args, '--json'], { ...old, env })).json
    const files = []
    for (const [size, connections] of [
      [0, 1],
      [100, 1],
      [3 * MiB + 1, 1],
      [5 * MiB + 2, 3],
    ]) {
      const file = await sourceFile(size, { name: `é ${size}`, seed: size })
      files.push({ ...file, id: (await run('upload', file.path, '--connections', connections)).id })
    }
    const content = noise(4 * MiB)
    const unfinished = [
      await create(server, content.length, bearer(alice)),
      await create(server, null, bearer(alice)),
    ]
    for (const url of unfinished) await patch(url, 0, content.subarray(0, MiB + 7), bearer(alice))
    const failed = await create(server, 1, {
      ...bearer(alice),
      'upload-metadata': encodeMetadata({ sha256: sha256('') }),
    })
    await patch(failed, 0, 'x', bearer(alice))
    await until(async () => (await server.record(failed, alice)).state === 'failed')
    const [share, invitation] = [await run('share', files[2].id), await run('invite', '--max-size', '1M')]
    await server.ready(await store(invitation, Buffer.from('sent in'), { filename: 'invited' }), alice)
    const [cookie] = (await send('POST', `${server.url}/api/session`, bearer(alice))).headers['set-cookie']
    const before = await server.files(alice)
    const { etag } = (await send('HEAD', share.url)).headers

    await upgrade(server)
    const client = server.client({ token: alice })
    expect(await server.files(alice)).toMatchObject(before)
    expect(await server.files(bob)).toEqual([])
    for (const file of files) {
      await client.verify(file.id, { localFile: file.path })
      expect((await client.download(file.name, { output: await tempDir() })).sha256).toBe(file.sha256)
    }
    const twin = await client.upload(files[2].path, { name: 'twin' })
    expect(twin.bytesSaved).toBeGreaterThan(3 * MiB - 1000)
    await client.remove(twin.id)
    for (const url of unfinished) {
      expect(await offsetOf(url, bearer(alice))).toBe(MiB + 7)
      await patch(url, MiB + 7, content.subarray(MiB + 7), {
        ...bearer(alice),
        'upload-length': content.length,
      })
      expect((await client.verify(url)).sha256).toBe(sha256(content))
    }
    expect(await client.links()).toMatchObject([share, { ...invitation, received: 7 }])
    const shared = await send('GET', share.url)
    expect(sha256(shared.body)).toEqual(files[2].sha256)
    expect(shared.headers.etag).toEqual(etag)
    await store(invitation, Buffer.from('and again'))
    expect((await send('PUT', `${invitation.url}/files/big`, {}, noise(MiB))).status).toBe(413)
    await expect(client.upload((await sourceFile(15 * MiB)).path)).rejects.toMatchObject({ status: 507 })
    const session = await send('GET', `${server.url}/api/session`, { cookie: cookie.split(';')[0] })
    expect(session.json.user).toBe('alice')
    expect(ok(await server.admin(['token', 'ls'])).stdout).toMatch(/alice.*30.0 MiB.*\n.*bob +read /)
  })

  test('versions keep their order, come before every later one, and go into history', async () => {
    const server = await serverWithClock([], old)
    const dir = await tempDir()
    const upload = async (content, options, ...more) => {
      await writeFile(join(dir, 'db'), content)
      ok(await server.cli(['upload', dir, '--name', 'tree', ...more], options))
    }
    await upload('one', old)
    const first = await server.moment()
    await upload('two', old)
    const second = await server.moment()
    await server.moveClock(HOUR)
    await upload('dated ahead', old)
    await server.moveClock(-HOUR)
    await upgrade(server)
    const content = async (asOf) => text(server.client().createReadStream('tree/db', { asOf }))
    expect(await content()).toBe('dated ahead')
    await upload('today', {}, '--delete')
    expect(await content()).toBe('today')
    expect(await content(first)).toBe('one')
    expect(await content(second)).toBe('two')
  })

  test('a hook that was not delivered yet', async () => {
    const delivered = []
    let isAway = true
    const receiver = await listen(async (request, response) => {
      const hook = JSON.parse(await text(request))
      if (!isAway) delivered.push(hook)
      response.writeHead(isAway && hook.Type !== 'pre-create' ? 500 : 200).end()
    })
    const server = await startServer(['--hooks-http', receiver.url], old)
    const { id } = await server.ready(await store(server, noise(10)))
    await upgrade(server)
    isAway = false
    expect(await until(() => delivered[0])).toMatchObject({
      Type: 'post-finish',
      Event: { Upload: { ID: id } },
    })
  })

  describe.each([1, 3])('over %i connections', (connections) => {
    const more = ['--connections', connections, '--json']

    test('an upload checkpoint', async () => {
      const server = await startServer([], old)
      const file = await sourceFile(SIZE)
      const upload = server.startCli(['upload', file.path, ...more, ...SLOWLY], old)
      await until(async () => (await server.files()).reduce((sum, { offset }) => sum + offset, 0) >= 5 * MiB)
      await upload.kill()
      await upgrade(server)
      const { json } = ok(await server.cli(['upload', file.path, ...more]))
      expect(json.resumedFrom).toBeGreaterThanOrEqual(5 * MiB)
      expect(await server.files()).toMatchObject([{ state: 'ready', sha256: file.sha256 }])
    })

    testOnce.for(['Longhaul', 'nginx'])('a .part file from %s', async (peer, context) => {
      needs(context, 'nginx')
      const server = await startServer([], old)
      const file = await sourceFile(SIZE)
      const url =
        peer === 'nginx'
          ? `${(await nginx(`root ${dirname(file.path)};`)).url}/${file.name}`
          : await store(server, file.content, { filename: file.name })
      const cwd = await tempDir()
      const download = server.startCli(['download', url, ...more, ...SLOWLY], { ...old, cwd })
      await until(async () => (await savedBytes(cwd, file.name)) >= 4 * MiB)
      await download.kill()
      await upgrade(server)
      const { json } = ok(await server.cli(['download', url, ...more], { cwd }))
      expect(json.resumedFrom).toBeGreaterThanOrEqual(4 * MiB)
      expect(await readdir(cwd)).toEqual([file.name])
      expect(await sha256OfFile(join(cwd, file.name))).toEqual(file.sha256)
    })
  })
})
