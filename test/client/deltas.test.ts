/** Only what the other end lacks crosses the wire, and whatever happens to the base costs only that saving. */

import { readFile, rename, stat, truncate, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { describe, expect, test } from 'vitest'
import { cutOut, flipByte, inserted, KiB, MiB, noise, sha256, tempDir } from '../support/files'
import { send } from '../support/http'
import { first, httpProxy } from '../support/http-proxy'
import { metered } from '../support/metered'
import { testOnce } from '../support/once'
import { until } from '../support/processes'
import { ok, startServer } from '../support/server'
import { isOnS3, sharedStorage } from '../support/shared-storage'
import { tcpProxy } from '../support/tcp-proxy'
import { describeTree, makeTree, manyFiles } from '../support/trees'

const OLDER = noise(12 * MiB + 7)
const NEWER = inserted(cutOut(OLDER, 9 * MiB, 999), 2 * MiB + 1, 'added')
const LITTLE = 150 * KiB

test('insertions, deletions, overwrites, appends and moves cost little, both ways', async () => {
  const { up, down } = await metered(await startServer())
  await up(OLDER)
  let last = OLDER
  const edits = {
    insertion: (bytes) => inserted(bytes, 3, 'added'),
    deletion: (bytes) => cutOut(bytes, 5 * MiB, MiB + 1),
    overwrite: (bytes) => Buffer.from(bytes).fill(1, 3 * MiB, 3 * MiB + 6),
    append: (bytes) => Buffer.concat([bytes, noise(5000, 2)]),
    move: (bytes) => Buffer.concat([bytes.subarray(7 * MiB), bytes.subarray(0, 7 * MiB)]),
  }
  for (const [index, [kind, edit]] of Object.entries(edits).entries()) {
    const [content, connections] = [edit(last), index % 2 ? 3 : 1]
    const sent = await up(content, { connections })
    for (const { wire, bytesSaved, bytesTransferred } of [sent, await down(sent, last, { connections })]) {
      expect(wire, kind).toBeLessThan(LITTLE * connections)
      expect(bytesSaved + bytesTransferred).toBe(content.length)
    }
    last = content
  }
})

test('a pipe uses the older version too, and the command shows the saving', async () => {
  const server = await startServer()
  const { up, proxy, copy } = await metered(server)
  await up(OLDER)
  const before = proxy.bytes.up
  const piped = ok(
    await server.cli(['upload', '-', '--name', 'file', '--json', '--server', proxy.url], { input: NEWER }),
  )
  expect(piped.json).toMatchObject({ sha256: sha256(NEWER), verified: true })
  expect(piped.json.bytesSaved).toBeGreaterThan(NEWER.length - LITTLE)
  expect(proxy.bytes.up - before).toBeLessThan(LITTLE)
  await writeFile(copy, OLDER)
  expect(ok(await server.cli(['download', 'file', '-o', copy, '--force'])).stderr).toMatch(
    /12.0 MiB, 1[12].\d MiB saved, verified/,
  )
})

test('a slow pipe with a base sends as it goes, and can be aborted', async () => {
  const server = await startServer()
  const { up, client } = await metered(server)
  await up(OLDER)
  async function* slowly() {
    for (let start = 0; start < 3 * MiB; start += 16 * KiB)
      yield await sleep(200, OLDER.subarray(start, start + 16 * KiB))
  }
  const stop = new AbortController()
  const ended = expect(client.upload(slowly(), { name: 'file', signal: stop.signal })).rejects.toThrow(
    'aborted',
  )
  const { offset } = await until(async () =>
    (await server.files()).find(({ size, offset }) => size === null && offset),
  )
  expect(offset).toBeLessThan(MiB)
  stop.abort()
  await ended
})

test('the same content under any name is not sent again, and makes a file of its own', async () => {
  const server = await startServer()
  const { up, down, client } = await metered(server)
  const original = await up(OLDER)
  const seen = []
  const twins = [await up(OLDER), await up(OLDER, { name: 'other', onProgress: (now) => seen.push(now) })]
  for (const { wire } of twins) expect(wire).toBeLessThan(20 * KiB)
  expect(seen.at(-1).bytesSaved).toBe(OLDER.length)
  expect(new Set([original, ...twins].map(({ id }) => id)).size).toBe(3)
  if (!isOnS3) await until(async () => (await stat(join(server.dir, original.id))).nlink === 3)
  await Promise.all([client.remove(original.id), client.remove(twins[0].id)])
  await down(twins[1])
})

test('a renamed folder costs little more than its names, and a changed one its changes', async () => {
  const server = await startServer()
  const { counted } = await metered(server)
  const dir = await makeTree({ ...manyFiles(200, 30 * KiB), medium: 900 * KiB, large: 3 * MiB })
  await counted((client) => client.uploadFolder(dir))
  await rename(dir, `${dir}2`)
  const again = await counted((client) => client.uploadFolder(`${dir}2`))
  expect(again.wire).toBeLessThan(LITTLE)
  expect(again.totals.files).toBe(202)
  expect(again.totals.bytesSaved).toBeGreaterThan(again.totals.bytes - LITTLE)

  const output = await tempDir()
  await counted((client) => client.downloadFolder('tree2/', { output }))
  await writeFile(`${dir}2/large`, inserted(await readFile(`${dir}2/large`), MiB, 'added'))
  await writeFile(`${dir}2/new`, noise(9 * KiB, 'new'))
  expect((await counted((client) => client.uploadFolder(`${dir}2`))).wire).toBeLessThan(LITTLE)
  expect(
    (await counted((client) => client.downloadFolder('tree2/', { output, delete: true }))).wire,
  ).toBeLessThan(LITTLE)
  expect(await describeTree(output)).toEqual(await describeTree(`${dir}2`))
})

test('cuts, flips and an abort cost no more than they do without a base', async () => {
  const server = await startServer()
  const { up, down, proxy, client, source, copy } = await metered(server)
  await up(OLDER)
  const content = inserted(NEWER, 6 * MiB, noise(5 * MiB, 2))
  const abortedAt = (position, work) => {
    const stop = new AbortController()
    const onProgress = (now) => now.position > position && now.phase === 'transferring' && stop.abort()
    return expect(work({ signal: stop.signal, onProgress, limitRate: 2 * MiB })).rejects.toThrow('aborted')
  }
  await writeFile(source, content)
  await abortedAt(9 * MiB, (options) => client.upload(source, options))
  for (const [direction, rule] of Object.entries(proxy.rules))
    Object.assign(rule, { cutEvery: 1.5 * MiB, flipAt: [proxy.bytes[direction] + 200 * KiB] })
  const sent = await up(content)
  expect(sent.resumedFrom).toBeGreaterThan(5 * MiB)
  expect(sent.bytesSaved).toBeGreaterThan(MiB)

  await writeFile(copy, OLDER)
  await abortedAt(9 * MiB, (options) => client.download(sent.id, { ...options, output: copy, force: true }))
  expect(sha256(await readFile(copy))).toBe(sha256(OLDER))
  const fetched = await down(sent)
  expect(fetched.resumedFrom).toBeGreaterThan(5 * MiB)
  expect(fetched.bytesSaved).toBeGreaterThan(MiB)
  expect(proxy.counts.flips).toBe(2)
})

describe('a base that', () => {
  /** Holds the first request that `matches` until `damage` is done. */
  async function ambushed(server, matches, damage) {
    const gateway = await httpProxy(server.port)
    let outcome = null
    gateway.rules.inject = (request) => {
      if (outcome === 'done' || !matches(request)) return undefined
      outcome ??= damage().then(() => {
        outcome = 'done'
      })
      return [503]
    }
    return { ...(await metered(server, { port: gateway.port })), gateway }
  }
  const isCopying = ({ headers }) => headers['longhaul-base'] !== undefined

  test.each([
    ['a version', NEWER],
    ['a twin', OLDER],
  ])('is deleted meanwhile costs only the saving: %s', async (_, content) => {
    const server = await startServer()
    const { up, gateway } = await ambushed(server, isCopying, () =>
      send('DELETE', `${server.url}/files/${id}`),
    )
    const { id } = await up(OLDER)
    await up(content)
    expect(gateway.seen.filter(({ status }) => status === 409)).toHaveLength(1)
  })

  test.skipIf(isOnS3)(
    'has rotted costs the rotten blocks, and is not what the new file is stored as',
    async () => {
      const server = await startServer()
      const { up, client } = await metered(server)
      const { id } = await up(OLDER)
      const small = await makeTree({ small: 9 * KiB })
      const { files } = await client.uploadFolder(small)
      for (const [damaged, at] of [
        [id, 5 * MiB],
        [files[0].id, 9],
      ])
        await flipByte(join(server.dir, damaged), at)
      const mended = await up(OLDER)
      expect(mended.wire).toBeLessThan(MiB + LITTLE)
      expect((await up(OLDER, { name: 'later' })).wire).toBeLessThan(LITTLE)
      await client.uploadFolder(small, { name: 'again' })
      await server.restart()
      for (const name of [mended.id, 'again/small']) await client.verify(name)
    },
  )

  test.skipIf(isOnS3)(
    'is cut short, or changed so that its checksums still fit, gives no wrong file',
    async () => {
      const server = await startServer()
      const { up } = await metered(server)
      const { id } = await up(OLDER)
      // The polynomial of CRC-32 itself.
      const sly = Buffer.from(OLDER)
      for (const [index, bits] of [0x41, 0x06, 0x71, 0xdb, 0x01].entries()) sly[MiB + 9 + index] ^= bits
      await writeFile(join(server.dir, id), sly)
      const notices = []
      const sound = await up(OLDER, { onNotice: ({ code }) => notices.push(code) })
      expect(notices).toEqual(['restarting'])
      expect((await server.files()).map(({ sha256 }) => sha256)).toEqual([sha256(OLDER), sha256(OLDER)])
      await truncate(join(server.dir, sound.id), 4 * MiB)
      await up(NEWER)
    },
  )

  testOnce('changes here during a download costs only the saving', async () => {
    const server = await startServer()
    const isFetching = ({ headers }) => headers['longhaul-pack'] !== undefined
    const { up, down, copy } = await ambushed(server, isFetching, () => writeFile(copy, noise(5 * MiB, 3)))
    expect((await down(await up(NEWER), OLDER)).wire).toBeGreaterThan(8 * MiB)
  })

  test.runIf(isOnS3)('is slow to read is copied in steps that no time-out sees', async () => {
    const shared = await sharedStorage()
    const bucket = await tcpProxy(new URL(shared.endpoint).port)
    const server = await startServer([], { shared: { ...shared, endpoint: bucket.url } })
    const gateway = await httpProxy(server.port)
    const content = noise(40 * MiB)
    await (await metered(server)).up(content)
    const { client, source } = await metered(server, { port: gateway.port, stallTimeout: 4000 })
    await writeFile(source, content)
    bucket.rules.down.rate = 4 * MiB
    expect((await client.upload(source)).bytesSaved).toBeGreaterThan(39 * MiB)
    expect(
      new Set(gateway.seen.filter(({ method }) => method === 'PATCH').map(({ status }) => status)),
    ).toEqual(new Set([204]))
  })
})

testOnce(
  'a proxy that refuses packed bodies, or drops what asks for them, costs only the saving',
  async () => {
    const server = await startServer()
    const gateway = await httpProxy(server.port, { headers: { 'longhaul-pack': '' } })
    gateway.rules.inject = first(
      Number.POSITIVE_INFINITY,
      ({ headers }) => headers['transfer-encoding'],
      [411],
    )
    const { up, down } = await metered(server, { port: gateway.port })
    await up(OLDER)
    const sent = await up(NEWER)
    expect(sent.wire).toBeGreaterThan(NEWER.length)
    expect((await down(sent, OLDER)).bytesSaved).toBeGreaterThan(10 * MiB)
  },
)

test("nobody gains from another's file, or from one that they may not read, and quotas count full sizes", async () => {
  const users = { alice: ['--quota', '30M'], bob: [] }
  const server = await startServer([], { users })
  const alice = await metered(server, { token: server.tokens.alice })
  const dir = await makeTree({ small: 99 * KiB })
  await alice.up(OLDER)
  await alice.client.uploadFolder(dir)
  const twin = await alice.up(OLDER)
  await expect(alice.up(OLDER)).rejects.toMatchObject({ code: 'quota_exceeded' })
  await alice.client.remove(twin.id)

  const writer = (await server.admin(['token', 'create', 'alice', '--scope', 'write'])).stdout.trim()
  const { url } = await alice.client.invite()
  for (const options of [{ token: server.tokens.bob }, { token: writer }, { server: url }]) {
    const client = server.client(options)
    const { id, bytesTransferred } = await client.upload(alice.source)
    expect(bytesTransferred).toBe(OLDER.length)
    expect((await client.uploadFolder(dir, { name: 'again' })).files[0].bytesTransferred).toBe(99 * KiB)
    if (options.token === writer) await alice.client.remove(id)
  }
})
