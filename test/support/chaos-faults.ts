/** What the chaos run does to its server and clients. Each fault is over when its function returns. */
import { readdir, readFile, stat, statfs } from 'node:fs/promises'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { expect } from 'vitest'
import { KiB, MiB, noise, roomOf, sha256 } from './files'
import { BYTES, idOf, listen, send, TUS } from './http'
import { loginPage } from './http-proxy'
import { pieceHeaders } from './pieces'
import { run, until } from './processes'
import { ok } from './server'

/** How often each comes, beside one kill of the server. */
export const WEIGHTS = {
  cut: 6,
  stall: 2,
  flip: 5,
  killClient: 2,
  foreignAnswer: 3,
  failedFlush: 3,
  fullDisk: 1,
  pauseClient: 1,
  pauseServer: 1,
  deleteInFlight: 1,
  joinRace: 2,
  refusedBytes: 2,
  strayPiece: 2,
}

/** The directory holds no more than its records make the quotas count. The server must be at rest or stopped. */
export async function checkCounted(dir) {
  // A record waits in the scratch directory while its file is being created or removed, and the quotas count it then too.
  const isChanging = (await readdir(join(dir, '.longhaul/scratch'))).map((name) => name.split('.')[0])
  const stored = {}
  let counted = 0
  for (const name of await readdir(dir)) {
    if (/^\w{32}$/.test(name) && !isChanging.includes(name)) stored[name] = await roomOf(join(dir, name))
    if (!name.endsWith('.json')) continue
    const { size, offset, longhaul } = JSON.parse(await readFile(join(dir, name), 'utf8'))
    const isConsumed =
      longhaul.joinedInto && (await stat(join(dir, `${longhaul.joinedInto}.json`)).catch(() => false))
    // One step of a join is on the disk twice, and every file ends in a page that is partly empty.
    const step = longhaul.parts && !longhaul.sha256 ? Math.max(MiB, size / 16) : 0
    counted += (isConsumed ? 0 : (size ?? offset)) + step + 8 * KiB
  }
  const total = Object.values(stored).reduce((sum, room) => sum + room, 0)
  expect(total, JSON.stringify({ stored, names: await readdir(dir) })).toBeLessThanOrEqual(counted)
}

export async function faultsFor({ server, proxy, disk, running, offsets, log, roll }) {
  const victim = (all) => until(() => roll([...all].filter(({ isStalled }) => !isStalled)))
  const login = await loginPage()
  const foreign = [[404], [200, { 'content-type': 'text/html' }], [302, { location: login.url }]]
  let answer = foreign[0]
  const gateway = await listen((request, response) =>
    request.resume().on('end', () => response.writeHead(...answer).end('<p>')),
  )
  const client = server.client({ retryFor: 60_000 })
  // A few are long enough for a time-out to fire, and for a lock to need proving again.
  const pauseLength = () => roll([50, 100, 100, 200, 200, 400, 1300, 2800])
  const post = (headers, body) => send('POST', `${server.url}/files`, headers, body)
  const remove = (url) => until(async () => [204, 404].includes((await send('DELETE', url)).status))
  const piece = noise(2 * MiB + 1)

  return {
    cut: async () => (await victim(proxy.links)).cut(),
    stall: async () => (await victim(proxy.links)).stall(),
    async flip() {
      const before = proxy.counts.flips
      const directions = [proxy.rules.up, proxy.rules.down]
      for (const rule of directions) rule.flipAt = [0]
      await until(() => proxy.counts.flips > before)
      for (const rule of directions) rule.flipAt = []
    },
    killClient: async () => (await victim(running)).kill(),
    async killServer() {
      log.push((await server.kill()).stdout)
      await server.start()
    },
    async foreignAnswer() {
      answer = roll(foreign)
      proxy.rules.port = gateway.port
      proxy.cutAll()
      await sleep(150)
      proxy.rules.port = undefined
      // Not from the gateway's end, which would miss a connection that it has yet to accept.
      proxy.cutAll()
    },
    failedFlush: async () =>
      (await victim([server.process, server.process, ...running])).child.kill('SIGWINCH'),
    async fullDisk() {
      const resize = (size) => run('mount', ['-o', `remount,size=${size}`, disk], { onEnd: () => {} })
      await until(async () => {
        const { blocks, bfree, bsize } = await statfs(disk)
        return (await resize((blocks - bfree) * bsize + 512 * KiB)).code === 0
      })
      await sleep(200)
      ok(await resize('4g'))
    },
    async pauseClient() {
      const { child } = await victim(running)
      child.kill('SIGSTOP')
      await sleep(pauseLength())
      child.kill('SIGCONT')
    },
    async pauseServer() {
      const { child } = server.process
      child.kill('SIGSTOP')
      await sleep(pauseLength())
      await checkCounted(server.dir).finally(() => child.kill('SIGCONT'))
    },
    async deleteInFlight() {
      const { id } = await until(async () =>
        roll((await server.files()).filter(({ state, name }) => state === 'receiving' && /^\d-/.test(name))),
      )
      offsets.deleted.add(id)
      const { status } = await send('DELETE', `${server.url}/files/${id}`, { 'longhaul-if-unfinished': '1' })
      expect([204, 404, 409, 412]).toContain(status)
    },
    /** Other bytes for a running upload, at a place that it has passed and at one that is past its end. */
    async strayPiece() {
      const { id, offset, size } = await until(async () =>
        roll(
          (await server.files()).filter(
            ({ state, name, offset }) => state === 'receiving' && /^\d-/.test(name) && offset > 0,
          ),
        ),
      )
      const bytes = piece.subarray(0, 9)
      for (const start of offsets.deleted.has(id) ? [size] : [offset - 1, size]) {
        const { status } = await send('PATCH', `${server.url}/files/${id}`, pieceHeaders(start, bytes), bytes)
        expect([404, 409, 413]).toContain(status)
      }
    },
    async joinRace() {
      const headers = { ...BYTES, 'upload-length': piece.length, 'upload-concat': 'partial' }
      const sendPart = () =>
        until(async () => {
          const { status, headers: answered } = await post(headers, piece)
          // A flush that was doomed earlier may be this one.
          if (status !== 201) await remove(answered.location)
          return status === 201 && answered.location
        })
      const parts = [await sendPart(), await sendPart()]
      const joining = post({ ...TUS, 'upload-concat': `final;${parts.join(' ')}` })
      await sleep(roll([0, 1, 3]))
      const [joined, deleted] = await Promise.all([joining, send('DELETE', parts[0])])
      expect([joined.status === 201, deleted.status === 204].filter(Boolean)).toHaveLength(1)
      if (joined.status !== 201) return remove(parts[1])
      expect((await client.verify(idOf(joined.headers.location))).sha256).toBe(
        sha256(Buffer.concat([piece, piece])),
      )
      await remove(joined.headers.location)
    },
    async refusedBytes() {
      const wrong = { ...BYTES, 'upload-defer-length': 1, 'upload-checksum': 'crc32 AAAAAA==' }
      const { status, headers } = await post(wrong, piece)
      expect([460, 500]).toContain(status)
      expect((await stat(join(server.dir, idOf(headers.location)))).size).toBe(0)
      await remove(headers.location)
    },
  }
}
