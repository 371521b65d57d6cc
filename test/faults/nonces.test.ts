/** Encrypted uploads that are killed and whose sources change, seen from a capture of everything that was sent. */
import { readdir, readFile, stat, truncate, utimes, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { identityOf } from '../../dist/platform/file-facts.js'
import { newAgeKey, storedBytes } from '../support/age'
import { flipByte, MiB, sha256, sha256OfFile, sourceFile } from '../support/files'
import { httpProxy } from '../support/http-proxy'
import { until } from '../support/processes'
import { ok, startServer } from '../support/server'
import { makeTree } from '../support/trees'

const SIZE = 40 * MiB

const placeOf = (headers) => Number.parseInt(headers['upload-offset'] ?? headers['longhaul-piece'], 10)

async function captured(context, connections = 1) {
  const [key, server, file] = [await newAgeKey(context), await startServer(), await sourceFile(SIZE)]
  await utimes(file.path, 1e9, 1e9)
  const requests = []
  /** While set, bodies are captured and never reach the server, like bytes that were sent and not acknowledged. */
  const link = { isSwallowing: false }
  const inject = (request) => {
    const seen = { url: request.url, headers: request.headers, chunks: [], isSwallowed: link.isSwallowing }
    requests.push(seen)
    request.on('data', (chunk) => seen.chunks.push(chunk))
    return link.isSwallowing && request.method === 'PATCH' ? [503] : undefined
  }
  const { url } = await httpProxy(server.port, { inject })
  const args = [
    'upload',
    file.path,
    '--encrypt-to',
    key.recipient,
    '--server',
    url,
    '--connections',
    connections,
    '--json',
  ]
  const folder = join(server.home, 'state/uploads')
  /** Where a request starts that has been swallowed. */
  const swallowed = async () =>
    placeOf(
      (
        await until(() =>
          requests.find(
            ({ isSwallowed, chunks }) => isSwallowed && Buffer.concat(chunks).length > 128 * 1024,
          ),
        )
      ).headers,
    )
  return {
    swallowed,
    server,
    file,
    link,
    args,
    journal: async () =>
      join(
        folder,
        (await readdir(folder)).find((name) => name.endsWith('.key')),
      ),
    /** Leaves some bytes acknowledged, and some after them sent only. Returns where those start. */
    async interrupt() {
      const running = server.startCli([...args, '--limit-rate', '3M'])
      await server.reached(2 * MiB)
      link.isSwallowing = true
      const lost = await swallowed()
      await running.kill()
      link.isSwallowing = false
      return lost
    },
    async change(position) {
      await flipByte(file.path, position)
      await utimes(file.path, 1e9, 1e9)
    },
    /** Checks the result and the capture, and returns how many keys were used. */
    async finish(running = server.cli(args)) {
      const { json, stdout, stderr } = ok(await running)
      const plain = await sha256OfFile(file.path)
      expect(sha256(await key.decrypt(await storedBytes(`${server.url}/files/${json.id}`)))).toBe(plain)
      expect(await readdir(folder)).toEqual([])
      expect((await server.files()).length).toBe(1)
      const bodies = requests
        .filter(({ chunks }) => chunks.length > 0)
        .map(({ url, headers, chunks }) => ({
          url,
          at: placeOf(headers),
          bytes: Buffer.concat(chunks),
        }))
      // A header and its nonce stand for a key. Under one key, a place in the file may only ever have had one content.
      const keyOf = new Map(
        bodies.filter(({ at }) => at === 0).map(({ url, bytes }) => [url, bytes.toString('hex', 0, 184)]),
      )
      for (const one of bodies) {
        for (const other of bodies.filter(
          ({ url, at }) => keyOf.get(url) === keyOf.get(one.url) && at >= one.at,
        )) {
          const overlap = one.bytes.subarray(other.at - one.at).subarray(0, other.bytes.length)
          expect(overlap.equals(other.bytes.subarray(0, overlap.length)), `bytes from ${other.at}`).toBe(true)
        }
        expect(one.bytes.includes(file.content.subarray(MiB, MiB + 16))).toBe(false)
      }
      const said = [
        stdout,
        stderr,
        server.process.stdout,
        JSON.stringify([requests.map(({ headers }) => headers), await server.files()]),
      ].join()
      for (const secret of [plain, file.sha256]) expect(said).not.toContain(secret)
      return { keys: new Set(keyOf.values()).size, resumedFrom: json.resumedFrom }
    },
  }
}

test('it resumes after a kill under the same key, from a small private file', async (context) => {
  const { interrupt, finish, journal } = await captured(context)
  const acknowledged = await interrupt()
  const { mode, size } = await stat(await journal())
  expect(mode & 0o077).toBe(0)
  expect(size < 2000).toBe(true)
  expect(await finish()).toEqual({ keys: 1, resumedFrom: acknowledged })
})

test.for(['acknowledged', 'only sent', 'not yet sent'])(
  'a change to bytes that were %s, with size and times restored, takes a new key',
  async (where, context) => {
    const { interrupt, change, finish } = await captured(context)
    const acknowledged = await interrupt()
    await change({ acknowledged: MiB / 2, 'only sent': acknowledged + 9, 'not yet sent': SIZE - 1 }[where])
    expect(await finish()).toEqual({ keys: 2, resumedFrom: 0 })
  },
)

test.for(['acknowledged', 'only sent'])(
  'so does a change to bytes that were %s which the file system does not show',
  async (where, context) => {
    const { interrupt, change, finish, journal, file } = await captured(context)
    const acknowledged = await interrupt()
    const identity = async () => identityOf(await stat(file.path, { bigint: true }))
    const before = await identity()
    await change(where === 'acknowledged' ? MiB / 2 : acknowledged + 9)
    const saved = await readFile(await journal(), 'latin1')
    expect(saved).toContain(before)
    await writeFile(await journal(), saved.replace(before, await identity()), 'latin1')
    expect(await finish()).toEqual({ keys: 2, resumedFrom: 0 })
  },
)

test('with pieces in flight too, a kill keeps the key, and a hidden change to a piece that was only sent takes a new one', async (context) => {
  const unchanged = await captured(context, 6)
  await unchanged.interrupt()
  expect((await unchanged.finish()).keys).toBe(1)

  const { interrupt, change, finish, journal, file } = await captured(context, 6)
  const sent = await interrupt()
  const identity = async () => identityOf(await stat(file.path, { bigint: true }))
  const before = await identity()
  await change(sent + 9)
  await writeFile(
    await journal(),
    (await readFile(await journal(), 'latin1')).replace(before, await identity()),
    'latin1',
  )
  expect(await finish()).toEqual({ keys: 2, resumedFrom: 0 })
})

test('a piece that is made again after its bytes have changed does not leave', async (context) => {
  const { server, args, link, change, finish, swallowed } = await captured(context, 6)
  const running = server.cli([...args, '--limit-rate', '12M'])
  await server.reached(2 * MiB)
  link.isSwallowing = true
  await change((await swallowed()) + 9)
  link.isSwallowing = false
  expect((await finish(running)).keys).toBe(2)
})

test('so do marks that were lost', async (context) => {
  const { interrupt, finish, journal } = await captured(context)
  await interrupt()
  await truncate(await journal(), (await readFile(await journal())).indexOf('\n') + 17)
  expect((await finish()).keys).toBe(2)
})

test('so does a change while it runs', async (context) => {
  const { server, args, change, finish } = await captured(context)
  const running = server.cli([...args, '--limit-rate', '12M'])
  await server.reached(1)
  await change(5)
  expect((await finish(running)).keys).toBe(2)
})

test('a folder that is killed sends no finished file again', async (context) => {
  const [key, server] = [await newAgeKey(context), await startServer()]
  const args = [
    'upload',
    await makeTree({ a: 2 * MiB, b: 2 * MiB, c: 20 * MiB }),
    '--encrypt-to',
    key.recipient,
    '--concurrency',
    1,
  ]
  const running = server.startCli([...args, '--limit-rate', '3M'])
  await until(async () => (await server.files())[2]?.offset > MiB)
  await running.kill()
  expect(ok(await server.cli(args)).stderr).toMatch(/Resuming "tree\/c.age".*2 already there/s)
  expect(await server.files()).toHaveLength(3)
})
