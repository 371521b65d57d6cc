/** What the pool does where one connection is enough, and when the path changes under it. */
import { rm } from 'node:fs/promises'
import { setTimeout as sleep } from 'node:timers/promises'
import { BIN, startLonghaul } from '../../devtools/longhaul.js'
import type { Shape } from '../../devtools/path.js'
import { MiB } from '../../protocol/wire.js'
import { type Bench, GiB, type Source } from '../context.js'
import { BAD, CLEAN, Far, LOSSY, mbitOf, nameOf, SECONDS, sizeFor } from '../far.js'
import { quantile, RELEASE, runNode, secondsOf } from '../measure.js'
import { atLeast, atMost, table } from '../report.js'

const LINE: Shape = { roundTrip: 40, loss: 0, mbit: 20 }
const TROUBLE = { after: 6000, lasting: 10_000 }
const DIRECTIONS = ['up', 'down'] as const

type Direction = (typeof DIRECTIONS)[number]

/** Sends `source` up to a new server and down again, and has `watch` look on each time. */
async function watched(
  far: Far,
  source: Source,
  watch: (running: Promise<{ seconds: number }>, port: number, direction: Direction) => Promise<number>,
  bin: string = BIN,
): Promise<Record<Direction | `${Direction}Seconds`, number>> {
  const server = await far.longhaul(bin)
  const go = async (direction: Direction, args: string[]): Promise<[number, number]> => {
    const running = far.command([...args, '--server', server.url, '--quiet'], { bin })
    const [seen, { seconds }] = await Promise.all([watch(running, server.port, direction), running])
    return [seen, seconds]
  }
  const [up, upSeconds] = await go('up', ['upload', source.path, '--name', 'file'])
  const [down, downSeconds] = await go('down', [
    'download',
    'file',
    '-o',
    far.inFolder('copy'),
    '--sha256',
    source.sha256,
  ])
  await server.stop()
  for (const path of [server.dir, far.inFolder('copy')]) await rm(path, { recursive: true })
  return { up, down, upSeconds, downSeconds }
}

export async function narrowLine(bench: Bench): Promise<void> {
  const far = await Far.open(bench)
  await far.path.reshape(LINE)
  const source = await bench.source(sizeFor(LINE.mbit))
  // Every connection counts, the probe's too.
  const settled = async (_running: unknown, port: number): Promise<number> => {
    const counts: number[] = []
    await sleep(SECONDS * 650)
    for (; counts.length < 20; await sleep(250)) counts.push(await far.connectionsTo(port))
    return quantile(counts, 0.5)
  }
  const { ours } = await bench.contest({ ours: () => watched(far, source, settled) })
  for (const way of DIRECTIONS) {
    atLeast(
      `${nameOf(LINE)}, ${way}, against the line`,
      mbitOf(source.size, ours[`${way}Seconds`]) / LINE.mbit,
      0.85,
    )
    atMost(`${nameOf(LINE)}, ${way}, connections once settled`, ours[way], 4, '')
  }
}

export async function pathTrouble(bench: Bench): Promise<void> {
  const far = await Far.open(bench)
  await far.path.reshape(LOSSY)
  const source = await bench.source(sizeFor(LOSSY.mbit))
  const capacity = await far.capacity()
  /** The seconds from the path's return to the end of the first second at 0.7 of the capacity. */
  const recovery =
    (during: Shape) =>
    async (_running: unknown, _port: number, way: Direction): Promise<number> => {
      const carried = async (): Promise<number> => (await far.carried())[DIRECTIONS.indexOf(way)] as number
      await sleep(TROUBLE.after)
      await far.path.reshape(during)
      await sleep(TROUBLE.lasting)
      await far.path.reshape(LOSSY)
      for (let seconds = 1; seconds < 30; seconds++) {
        const before = await carried()
        const elapsed = await secondsOf(() => sleep(1000))
        if (mbitOf((await carried()) - before, elapsed) >= 0.7 * capacity) return seconds
      }
      return Number.POSITIVE_INFINITY
    }
  const results = await bench.contest({
    'dead for 10 s': () => watched(far, source, recovery({ ...LOSSY, loss: 100 })),
    'at a tenth for 10 s': () => watched(far, source, recovery({ ...LOSSY, mbit: LOSSY.mbit / 10 })),
  })
  for (const [trouble, result] of Object.entries(results))
    for (const way of DIRECTIONS)
      atMost(`Back at 0.7× after the path was ${trouble}, ${way}`, result[way], 10, ' s')
}

export async function shortAgainstRelease(bench: Bench): Promise<void> {
  const far = await Far.open(bench)
  const small = await bench.source(5 * MiB)
  const large = await bench.source(GiB)
  const onLoopback = (bin: string) => async (): Promise<Record<`${Direction}Seconds`, number>> => {
    const dir = await bench.sandbox.folder(bench.folder)
    const server = await startLonghaul(bench.sandbox, ['--dir', dir], undefined, bin)
    const timed = (...args: string[]): Promise<number> =>
      secondsOf(() => runNode(bin, [...args, '--server', server.url]))
    const upSeconds = await timed('upload', large.path, '--name', 'file')
    const downSeconds = await timed('download', 'file', '-o', far.inFolder('copy'))
    await server.stop()
    for (const path of [dir, far.inFolder('copy')]) await rm(path, { recursive: true })
    return { upSeconds, downSeconds }
  }
  const rows: (string | number)[][] = []
  for (const shape of [undefined, CLEAN, LOSSY, BAD, LINE]) {
    if (shape) await far.path.reshape(shape)
    const contender = (bin: string): ReturnType<typeof onLoopback> =>
      shape ? () => watched(far, small, async () => 0, bin) : onLoopback(bin)
    const { ours, before } = await bench.contest({ ours: contender(BIN), before: contender(RELEASE) })
    const what = shape ? `5 MiB at ${nameOf(shape)}` : '1 GiB on loopback'
    rows.push([what, ours.upSeconds, before.upSeconds, ours.downSeconds, before.downSeconds])
    for (const way of DIRECTIONS)
      atMost(
        `${what}, ${way}, against the time of release 60a6609`,
        ours[`${way}Seconds`] / before[`${way}Seconds`],
        1,
      )
  }
  table('Against release 60a6609', ['', 'Up, s', 'Its own', 'Down, s', 'Its own'], rows)
}
