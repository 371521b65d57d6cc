/** A file that has not changed since it was sent goes again without being read, and every doubt leads to reading it. */

import { readFile, rm, stat, utimes, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { expect, test } from 'vitest'
import { flipByte, MiB, noise, sha256 } from '../support/files'
import { bearer, head, send } from '../support/http'
import { testOnce } from '../support/once'
import { needs, until } from '../support/processes'
import { startServer } from '../support/server'
import { tcpProxy } from '../support/tcp-proxy'
import { makeTree } from '../support/trees'

const CONTENT = noise(9 * MiB + 5)
const readBy = async (pid) => Number(/rchar: (\d+)/.exec(await readFile(`/proc/${pid}/io`, 'utf8'))[1])

async function sentOnce(args = []) {
  const server = await startServer(args, { users: { alice: [], bob: [], writer: ['--scope', 'write'] } })
  const client = server.client({ token: server.tokens.alice })
  const path = join(server.home, 'file')
  await writeFile(path, CONTENT)
  // A file that has only just been written is not remembered.
  await sleep(50)
  return { server, client, path, first: await client.upload(path) }
}

testOnce('neither end reads it, and the new version outlasts the old one and a kill', async (context) => {
  needs(context, 'Linux', process.platform === 'linux')
  const { server, client, path, first } = await sentOnce()
  const pids = [process.pid, server.process.child.pid]
  const before = await Promise.all(pids.map(readBy))
  const again = await client.upload(path, { name: 'again' })
  for (const [index, pid] of pids.entries()) expect((await readBy(pid)) - before[index]).toBeLessThan(MiB)
  expect(again).toMatchObject({
    verified: true,
    sha256: first.sha256,
    resumedFrom: 0,
    bytesTransferred: 0,
    bytesSaved: CONTENT.length,
  })
  await client.remove(first.id)
  await server.restart()
  expect(await client.verify('again', { localFile: path })).toMatchObject({ id: again.id })

  const beforeChecksum = await readBy(process.pid)
  await client.upload(path, { checksum: true })
  expect((await readBy(process.pid)) - beforeChecksum).toBeGreaterThan(CONTENT.length)
})

test('on any store it is verified and counted, and a change that keeps its size and time is sent', async () => {
  const { client, path, first } = await sentOnce(['--user-quota', '30M'])
  expect(await client.upload(path)).toMatchObject({ verified: true, sha256: first.sha256 })
  const { atime, mtime } = await stat(path)
  await flipByte(path, 5 * MiB + 77)
  await utimes(path, atime, mtime)
  await sleep(50)
  expect((await client.upload(path)).sha256).toBe(sha256(await readFile(path)))
  await expect(client.upload(path)).rejects.toMatchObject({ code: 'quota_exceeded' })
})

testOnce('a stored file that has been written to, or has lost its checksums, is not shared', async () => {
  const { server, client, path, first } = await sentOnce()
  await sleep(50)
  await flipByte(join(server.dir, first.id), 5 * MiB + 77)
  const second = await client.upload(path)
  await client.verify(second.id, { localFile: path })
  await rm(join(server.dir, `${second.id}.checkpoint`))
  await client.verify((await client.upload(path)).id, { localFile: path })
})

testOnce(
  'a rerun whose first answer was lost does not take an overtaken version for the newest',
  async () => {
    const { server, client, path, first } = await sentOnce()
    const proxy = await tcpProxy(server.port, { down: { rate: 1 } })
    const far = server.client({ server: proxy.url, token: server.tokens.alice })
    const stop = new AbortController()
    const lost = far.upload(path, { signal: stop.signal }).catch(() => {})
    await until(async () => (await server.files(server.tokens.alice)).length === 2)
    stop.abort()
    await lost
    proxy.rules.down.rate = undefined
    await client.upload(Buffer.from('newer'), { name: 'file' })
    await far.upload(path)
    expect((await client.info('file')).sha256).toBe(first.sha256)
  },
)

testOnce("what a folder's checksum run may have found is not undone by what is remembered", async () => {
  const { server, client } = await sentOnce()
  const remembered = join(server.home, 'state/sent.json')
  await stat(remembered)
  await client.uploadFolder(await makeTree({ a: 'a' }), { checksum: true })
  await expect(stat(remembered)).rejects.toMatchObject({ code: 'ENOENT' })
})

test("knowing a SHA-256 gets nobody another's file, or one that they may not read", async () => {
  const { server, client, path, first } = await sentOnce()
  await server.client({ token: server.tokens.writer }).upload(path)
  const twin = { 'longhaul-twin': first.sha256 }
  const askers = [
    [server, bearer(server.tokens.bob), CONTENT.length],
    [server, bearer(server.tokens.writer), CONTENT.length],
    [await client.invite(), {}, CONTENT.length],
    [server, bearer(server.tokens.alice), CONTENT.length + 1],
  ]
  for (const [root, credentials, size] of askers) {
    const { headers } = await send('POST', `${root.url}/files`, {
      'tus-resumable': '1.0.0',
      'upload-length': size,
      ...twin,
      ...credentials,
    })
    expect((await head(headers.location, credentials)).headers['upload-offset']).toBe('0')
  }
})
