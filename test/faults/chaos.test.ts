/**
 * Concurrent uploads and downloads under random faults. The seed fixes the files and the order of the
 * faults; where each one lands is left to the scheduler. `npm run chaos` runs 1,000 of them.
 */
import { readdir, rm, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { expect, test } from 'vitest'
import { checkCounted, faultsFor, WEIGHTS } from '../support/chaos-faults'
import { inserted, MiB, noise, prose, sha256, sha256OfFile } from '../support/files'
import { needsRoot, smallDisk } from '../support/mounts'
import { needs, ROOT, until } from '../support/processes'
import { ok, startServer } from '../support/server'
import { tcpProxy } from '../support/tcp-proxy'

const FAULTS = Number(process.env.CHAOS_FAULTS ?? 60)
const SEED = process.env.CHAOS_SEED ?? '1'
const CLIENTS = 4
/** The server's time-out runs while a request waits for the server too, as it does for seconds on a busy machine. */
const IDLE = 10_000

function dice(name) {
  let rolls = 0
  return (choices) => choices[noise(4, `${SEED} ${name} ${rolls++}`).readUInt32BE() % choices.length]
}

/** Notes every offset that the server reports, on the wire or in its list, and any that is below an earlier one. */
function offsetWatch() {
  const highest = new Map()
  const watch = {
    wentBack: [],
    reports: 0,
    pieces: 0,
    /** A client's upload key can bring one of these back, empty. */
    deleted: new Set(),
    floors: () => new Map(highest),
    saw(id, offset, floor = 0) {
      watch.reports++
      if (offset < floor && !watch.deleted.has(id)) watch.wentBack.push({ id, offset, floor })
      highest.set(id, Math.max(offset, highest.get(id) ?? 0))
    },
    tap(link, direction, chunk) {
      const text = chunk.toString('latin1', 0, 2000)
      const request = direction === 'up' && /^[A-Z]+ \/(?:files\/([0-9a-f]{32}))?\S* HTTP/.exec(text)
      if (request) link.asked = { id: request[1], floor: highest.get(request[1]) }
      const offset = direction === 'down' && /^HTTP.*?\nupload-offset: (\d+)/s.exec(text)?.[1]
      const afterPiece = direction === 'down' && /\{"offset":(\d+),"held"/.exec(text)?.[1]
      if (afterPiece) watch.pieces++
      if ((offset || afterPiece) && link.asked?.id)
        watch.saw(link.asked.id, Number(offset || afterPiece), link.asked.floor)
    },
  }
  return watch
}

async function footprint({ process: running }) {
  const before = running.stderr.length
  running.child.kill('SIGUSR2')
  const memory = Number(await until(() => /in use: (\d+)\n/.exec(running.stderr.slice(before))?.[1]))
  return { memory, descriptors: (await readdir(`/proc/${running.child.pid}/fd`)).length }
}

test(`${FAULTS} random faults lose and corrupt nothing`, {
  timeout: 300_000 + FAULTS * 2000,
}, async (context) => {
  needs(context, 'Linux', process.platform === 'linux')
  needsRoot(context)
  const preload = (name) => `--require ${ROOT}test/support/${name}.cjs`
  const flushes = { FLUSH: 'signal', NODE_OPTIONS: preload('faulty-flush') }
  const env = { ...flushes, NODE_OPTIONS: `--expose-gc ${preload('report-memory')} ${flushes.NODE_OPTIONS}` }
  // The server's data and the downloads share a disk that can be made full.
  const disk = await smallDisk('4g')
  const args = ['--idle-timeout', `${IDLE}ms`, '--log-level', 'error', '--quota', '3G']
  const server = await startServer(args, { env, dir: join(disk, 'data') })
  const log = []
  const offsets = offsetWatch()
  const proxy = await tcpProxy(server.port, {
    up: { rate: 24 * MiB },
    down: { rate: 24 * MiB },
    tap: offsets.tap,
  })
  const running = new Set()
  const tally = {}
  const moved = { files: 0, bytes: 0, saved: 0 }
  const janitor = server.client({ retryFor: 60_000 })
  let isOver = false

  async function persist(args) {
    for (;;) {
      const command = server.startCli(
        [...args, '--server', proxy.url, '--stall-timeout', '1s', '--retry-for', '2m', '--json'],
        { env: flushes },
      )
      running.add(command)
      await command.done
      running.delete(command)
      // A person who is told of one of these runs the command again.
      const wasTold =
        command.code === 1 && /disk is full|EIO|no such file\. It|does not exist\. It/.test(command.stderr)
      if (command.code !== 'SIGKILL' && !wasTold) return ok(command).json
    }
  }

  /** `again` says whether a second version follows the first: the same, or with text, zeros and noise put in. */
  async function roundTrip(name, size, connections, again) {
    const [path, copy] = [join(server.home, name), join(disk, `${name}.copy`)]
    const first = noise(size, `${SEED} ${name}`)
    const flags = ['--connections', connections, '--compress', again === 'edited' ? 'on' : 'auto']
    const added = Buffer.concat([prose(3 * MiB, name), Buffer.alloc(2 * MiB), noise(2 * MiB, name)])
    const versions = {
      once: [first],
      same: [first, first],
      edited: [first, inserted(first, size >> 1, added)],
    }
    const ids = []
    for (const content of versions[again]) {
      await writeFile(path, content)
      const expected = sha256(content)
      const sent = await persist(['upload', path, ...flags])
      const fetched = await persist(['download', sent.id, '-o', copy, '--force', ...flags])
      for (const result of [sent, fetched]) expect(result).toMatchObject({ verified: true, sha256: expected })
      expect(await sha256OfFile(copy)).toEqual(expected)
      expect(await sha256OfFile(join(server.dir, sent.id))).toEqual(expected)
      ids.push(sent.id)
      moved.files++
      moved.bytes += content.length
      moved.saved += (sent.bytesSaved ?? 0) + (fetched.bytesSaved ?? 0)
    }
    await Promise.all([rm(path), rm(copy), ...ids.map((id) => janitor.remove(id))])
  }

  async function keepMoving(client) {
    const roll = dice(`client ${client}`)
    for (let round = 0; !isOver; round++) {
      await roundTrip(
        `${client}-${round}`,
        roll([0, 1, 4096, MiB - 1, MiB + 1, 9 * MiB, 20 * MiB + 3, 33 * MiB + 5, 48 * MiB]),
        roll([1, 'auto', 3, 12]),
        roll(['once', 'same', 'edited', 'edited']),
      )
    }
  }

  async function watchList() {
    for (; !isOver; await sleep(50)) {
      const floors = offsets.floors()
      for (const { id, offset } of (await server.files().catch(() => [])) ?? [])
        offsets.saw(id, offset, floors.get(id))
    }
  }

  async function inject() {
    const kindOf = dice('faults')
    const faults = await faultsFor({ server, proxy, disk, running, offsets, log, roll: dice('victims') })
    const others = Object.entries(WEIGHTS).flatMap(([kind, weight]) => Array(weight).fill(kind))
    // The last third is all borne by one server process, so that a leak has time to show.
    const lastKill = Math.floor((2 * FAULTS) / 3)
    for (let count = 0; count < FAULTS; count++) {
      const kind =
        count === lastKill ? 'killServer' : kindOf(count < lastKill ? [...others, 'killServer'] : others)
      // On a slow machine the faults would otherwise outrun the transfers, and find little to hit.
      await until(() => offsets.pieces > count, 200_000)
      const began = Date.now()
      await faults[kind]().catch((cause) => {
        throw new Error(`Fault ${count}, ${kind}, went wrong after ${Date.now() - began} ms`, { cause })
      })
      tally[kind] = (tally[kind] ?? 0) + 1
      await sleep(kindOf([20, 60, 150]))
    }
  }

  await roundTrip('warm-up', 20 * MiB, 1, 'edited')
  await sleep(IDLE + 1000)
  const baseline = await footprint(server)
  const injecting = inject().finally(() => {
    isOver = true
  })
  await Promise.all([
    injecting,
    watchList(),
    ...Array.from({ length: CLIENTS }, (_, client) => keepMoving(client)),
  ])

  expect(offsets.wentBack).toEqual([])
  expect(offsets.reports).toBeGreaterThan(FAULTS)
  // A client killed just as it finished has sent its file twice. Nothing is left half done.
  await until(async () => (await server.files()).every(({ state }) => state === 'ready'))
  await until(async () => (await readdir(join(server.dir, '.longhaul/scratch'))).length === 0)
  expect(await readdir(server.home)).toEqual(['state'])
  expect(await readdir(disk)).toEqual(['data'])
  await checkCounted(server.dir)
  const after = await until(async () => {
    const now = await footprint(server)
    await sleep(500)
    return now.descriptors <= baseline.descriptors && now
  })
  // Compiled code and the pool of download buffers may have grown, each by a few MiB.
  expect(after.memory).toBeLessThan(baseline.memory + 12 * MiB)
  const errors = [...log, server.process.stdout].join('').split('\n').filter(Boolean)
  expect(errors.filter((line) => !/EIO|ENOSPC|storage_full/.test(line))).toEqual([])
  console.log(
    JSON.stringify({ seed: SEED, faults: tally, moved, offsetsChecked: offsets.reports, baseline, after }),
  )
})
