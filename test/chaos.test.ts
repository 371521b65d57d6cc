/**
 * Concurrent uploads and downloads under random faults. The seed fixes the files and the order of the
 * faults; where each one lands is left to the scheduler. `npm run chaos` runs 1,000 of them.
 */
import { readdir, rm } from 'node:fs/promises'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { expect, test } from 'vitest'
import { MiB, noise, sha256OfFile, sourceFile } from './support/files'
import { needs, ROOT, until } from './support/processes'
import { ok, startServer } from './support/server'
import { tcpProxy } from './support/tcp-proxy'

const FAULTS = Number(process.env.CHAOS_FAULTS ?? 60)
const SEED = process.env.CHAOS_SEED ?? '1'
const CLIENTS = 4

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
    floors: () => new Map(highest),
    saw(id, offset, floor = 0) {
      watch.reports++
      if (offset < floor) watch.wentBack.push({ id, offset, floor })
      highest.set(id, Math.max(offset, highest.get(id) ?? 0))
    },
    tap(link, direction, chunk) {
      const text = chunk.toString('latin1', 0, 2000)
      const request = direction === 'up' && /^[A-Z]+ \/(?:files\/([0-9a-f]{32}))?\S* HTTP/.exec(text)
      if (request) link.asked = { id: request[1], floor: highest.get(request[1]) }
      const offset = direction === 'down' && /^HTTP.*?\nupload-offset: (\d+)/s.exec(text)?.[1]
      if (offset && link.asked?.id) watch.saw(link.asked.id, Number(offset), link.asked.floor)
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
  timeout: 120_000 + FAULTS * 2000,
}, async (context) => {
  needs(context, 'Linux', process.platform === 'linux')
  const env = { NODE_OPTIONS: `--expose-gc --require ${ROOT}test/support/report-memory.cjs` }
  const server = await startServer(['--idle-timeout', '3s', '--log-level', 'error'], { env })
  const offsets = offsetWatch()
  const proxy = await tcpProxy(server.port, {
    up: { rate: 24 * MiB },
    down: { rate: 24 * MiB },
    tap: offsets.tap,
  })
  const running = new Set()
  const tally = { cut: 0, stall: 0, flip: 0, killClient: 0, killServer: 0 }
  const moved = { files: 0, bytes: 0 }
  let isOver = false

  async function persist(args) {
    for (;;) {
      const command = server.startCli([
        ...args,
        '--server',
        proxy.url,
        '--stall-timeout',
        '1s',
        '--retry-for',
        '2m',
        '--json',
      ])
      running.add(command)
      await command.done
      running.delete(command)
      if (command.code !== 'SIGKILL') return ok(command).json
    }
  }

  async function roundTrip(name, size, connections) {
    const file = await sourceFile(size, { name, seed: `${SEED} ${name}`, dir: server.home })
    const copy = join(server.home, `${name}.copy`)
    const sent = await persist(['upload', file.path, '--connections', connections])
    const fetched = await persist(['download', sent.id, '-o', copy, '--connections', connections])
    for (const result of [sent, fetched])
      expect(result).toMatchObject({ verified: true, sha256: file.sha256 })
    expect([await sha256OfFile(copy), await sha256OfFile(join(server.dir, sent.id))]).toEqual([
      file.sha256,
      file.sha256,
    ])
    await Promise.all([rm(file.path), rm(copy), server.client({ retryFor: 60_000 }).remove(sent.id)])
    moved.files++
    moved.bytes += size
  }

  async function keepMoving(client) {
    const roll = dice(`client ${client}`)
    for (let round = 0; !isOver; round++) {
      await roundTrip(
        `${client}-${round}`,
        roll([0, 1, 4096, MiB - 1, MiB + 1, 9 * MiB, 20 * MiB + 3, 33 * MiB + 5, 48 * MiB]),
        roll([1, 1, 3]),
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
    const [kindOf, roll] = [dice('faults'), dice('victims')]
    const victim = (all) => until(() => roll([...all].filter(({ isStalled }) => !isStalled)))
    const faults = {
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
      killServer: () => server.restart(),
    }
    const others = ['cut', 'cut', 'cut', 'stall', 'flip', 'flip', 'flip', 'killClient', 'killClient']
    // The last third is all borne by one server process, so that a leak has time to show.
    const lastKill = Math.floor((2 * FAULTS) / 3)
    for (let count = 0; count < FAULTS; count++) {
      const kind =
        count === lastKill ? 'killServer' : kindOf(count < lastKill ? [...others, 'killServer'] : others)
      await faults[kind]()
      tally[kind]++
      await sleep(roll([50, 150, 300]))
    }
  }

  await roundTrip('warm-up', 20 * MiB, 1)
  await sleep(4000)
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
  expect((await readdir(server.home)).sort()).toEqual(['data', 'state'])
  const after = await until(async () => {
    const now = await footprint(server)
    await sleep(500)
    return now.descriptors <= baseline.descriptors && now
  })
  // Compiled code and the pool of download buffers may have grown, each by a few MiB.
  expect(after.memory).toBeLessThan(baseline.memory + 12 * MiB)
  expect(server.process.stdout).toBe('')
  console.log(
    JSON.stringify({ seed: SEED, faults: tally, moved, offsetsChecked: offsets.reports, baseline, after }),
  )
})
