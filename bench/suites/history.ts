/** What history and the scrub cost the work that does not use them. */
import { writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { BIN, startLonghaul } from '../../devtools/longhaul.js'
import { output } from '../../devtools/sandbox.js'
import type { HistoryRecord } from '../../protocol/history.js'
import { MiB } from '../../protocol/wire.js'
import { type Bench, GiB, noise, type Server } from '../context.js'
import { beside, insist, RELEASE, runNode, secondsOf } from '../measure.js'
import { atLeast, atMost, table } from '../report.js'
import { CLOCK_GRAIN, longhaulAt, roundTrips, SILENTLY, smallFiles, type Times } from './trees.js'

const FILES = 100_000
const NIGHTS = 30
/** Longer than the scrub's longest rest. */
const DOWNLOADING = 12_000

export async function realTreeAgainstRelease(bench: Bench): Promise<void> {
  const source = join(bench.folder, 'tree')
  await output('cp', ['-r', beside('../../node_modules'), source])
  await sleep(CLOCK_GRAIN)
  // Each run has a new server, whose index is not at work while the other is timed.
  const contender = (bin: string) => async (): Promise<Times> => {
    const storage = ['--dir', await bench.sandbox.folder(bench.folder)]
    const server = await startLonghaul(bench.sandbox, storage, undefined, bin)
    const mover = longhaulAt(server, storage, bin, ['--links'])
    return (await roundTrips(bench, source, mover, { repeats: true }))().finally(() => server.stop('SIGTERM'))
  }
  const { ours, before } = await bench.contest({ ours: contender(BIN), before: contender(RELEASE) })
  table(
    'The real tree against the release without history',
    ['', 'Up, s', 'Down, s', 'Up again, s', 'Down again, s'],
    [
      ['Today', ...Object.values(ours)],
      ['Release 60a6609', ...Object.values(before)],
    ],
  )
  const labels = { up: 'up', down: 'down', upAgain: 'up again', downAgain: 'down again' }
  for (const [work, label] of Object.entries(labels) as [keyof Times, string][])
    atMost(`The real tree against release 60a6609, ${label}`, ours[work] / before[work], 1.05)
}

/** One server has had every night's mirror, and the other only the last. */
export async function nights(bench: Bench): Promise<void> {
  const source = await smallFiles(bench, FILES, 100)
  const withHistory = await bench.longhaul()
  const without = await bench.longhaul()
  const mirror = ({ url }: Server): Promise<unknown> =>
    runNode(BIN, ['upload', source, '--name', 'tree', '--delete', '--keep', '60d', '--server', url], SILENTLY)
  await mirror(withHistory)
  let halfWay = ''
  for (let night = 0; night < NIGHTS; night++) {
    // One file in each folder, so that the changes are spread over the whole listing.
    for (let index = 0; index < FILES / 100; index++) {
      const path = join(source, String(Math.floor(index / 100)), String(index % 100), `${night}.bin`)
      await writeFile(path, noise(100, `night ${night} ${index}`))
    }
    await mirror(withHistory)
    if (night === NIGHTS / 2) halfWay = new Date().toISOString()
  }
  await sleep(CLOCK_GRAIN)
  await mirror(without)
  const history = (await (await fetch(`${withHistory.url}/api/history`)).json()) as HistoryRecord
  insist(history.files, (NIGHTS * FILES) / 100, 'The number of retired versions')

  const measure =
    (server: Server, flags: string[]) => async (): Promise<{ unchanged: number; list: number }> => ({
      unchanged: await secondsOf(() => mirror(server)),
      list: await secondsOf(async () => {
        const { stdout } = await runNode(
          BIN,
          ['ls', 'tree/', ...flags, '--server', server.url],
          '"$@" | wc -l',
        )
        insist(Number(stdout), FILES, 'The number of files listed')
      }),
    })
  const { ours, plain } = await bench.contest({
    ours: measure(withHistory, ['--as-of', halfWay]),
    plain: measure(without, []),
  })
  table(
    '100,000 files after 30 nights of 1% change',
    ['', 'An unchanged run, s', '`ls`, s'],
    [
      ['With history, and `ls --as-of` the middle night', ours.unchanged, ours.list],
      ['Without history', plain.unchanged, plain.list],
    ],
  )
  atMost('An unchanged run with history, against without', ours.unchanged / plain.unchanged, 1.5)
  atMost('`ls --as-of` with history, against `ls` without', ours.list / plain.list, 1.5)
}

/** The scrub starts over as soon as it ends, so it is at work throughout. */
export async function besideScrub(bench: Bench): Promise<void> {
  const source = await bench.source(GiB)
  const first = await bench.longhaul()
  const { id } = await bench.transfer(source, first, ['upload', source.path])
  await runNode(BIN, ['upload', await smallFiles(bench, 10_000, 4096), '--server', first.url], SILENTLY)
  await first.stop('SIGTERM')
  const contender = (period: string) => async (): Promise<{ rate: number; scrubbed: number }> => {
    const server = await bench.longhaul(first.dir, undefined, ['--scrub-every', period])
    const download = (): Promise<string> =>
      output('curl', ['-sfo', '/dev/null', '-w', '%{size_download}', `${server.url}/files/${id}`])
    const scrubbed = async (): Promise<number> =>
      Number(
        /^longhaul_scrubbed_bytes_total (\d+)/m.exec(
          await (await fetch(`${server.url}/metrics`)).text(),
        )?.[1],
      )
    await download()
    // The download meets a scrub that has had the server to itself.
    await sleep(1500)
    const before = await scrubbed()
    let downloads = 0
    const seconds = await secondsOf(async () => {
      for (const end = Date.now() + DOWNLOADING; Date.now() < end; downloads++)
        insist(Number(await download()), GiB, 'The length')
    })
    const during = (await scrubbed()) - before
    insist(during > 0, period !== 'off', 'That the scrub was at work')
    await server.stop('SIGTERM')
    return { rate: (downloads * GiB) / MiB / seconds, scrubbed: during / MiB / seconds }
  }
  const { scrubbing, alone } = await bench.contest({ scrubbing: contender('100ms'), alone: contender('off') })
  table(
    'Downloads of 1 GiB beside a scrub, curl as client',
    ['', 'Download, MiB/s', 'Scrub, MiB/s'],
    [
      ['Beside a scrub', scrubbing.rate, scrubbing.scrubbed],
      ['Alone', alone.rate, alone.scrubbed],
    ],
  )
  atLeast('A download beside a scrub, against alone', scrubbing.rate / alone.rate, 0.9)
}
