/** Whole folders, up and down, against rsync and rclone. */
import { mkdir, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { BIN } from '../../devtools/longhaul.js'
import { output } from '../../devtools/sandbox.js'
import { forEachLimited } from '../../platform/concurrency.js'
import type { FilePage } from '../../protocol/record.js'
import { KiB, MiB } from '../../protocol/wire.js'
import { type Bench, noise } from '../context.js'
import { shapedLink } from '../link.js'
import { beside, insist, peakMemory, runNode, secondsOf } from '../measure.js'
import { type Mover, startRclone, startRsync } from '../peers/folder-peers.js'
import { atMost, table } from '../report.js'

const LONG_LINK = { rate: 125 * MiB, delay: 50 }
/** A file that changed more recently than this is read again, as it should be. */
export const CLOCK_GRAIN = 2100
export const SILENTLY = 'exec "$@" >/dev/null'

export type Times = Record<'up' | 'down' | 'upAgain' | 'downAgain', number>

/** Each run is another user's, or the server would have its content. `storage` tells `token create` where that is. */
export function longhaulAt(
  { port }: { port: number },
  storage: string[],
  bin: string = BIN,
  flags: string[] = [],
): Mover {
  let token = ''
  const run = (through: number, ...args: string[]): Promise<unknown> =>
    runNode(bin, [...args, ...flags, '--server', `http://127.0.0.1:${through}`, '--token', token], SILENTLY)
  return {
    port,
    async prepare(name) {
      token = (await runNode(bin, ['token', 'create', name, ...storage])).stdout.trim()
    },
    up: (through, folder, name) => run(through, 'upload', folder, '--name', name),
    down: (through, name, folder) => run(through, 'download', `${name}/`, '-o', folder),
  }
}

/** Each run goes to a new name and a new folder, and must come back identical. */
export async function roundTrips(
  bench: Bench,
  source: string,
  mover: Mover,
  { isFar = false, repeats = false },
): Promise<() => Promise<Times>> {
  const port = isFar ? (await shapedLink(mover.port, LONG_LINK)).port : mover.port
  let runs = 0
  return async () => {
    const name = `run${runs++}`
    const copy = await bench.sandbox.folder(bench.folder)
    const up = (): Promise<number> => secondsOf(() => mover.up(port, source, name))
    const down = (): Promise<number> => secondsOf(() => mover.down(port, name, copy))
    await mover.prepare?.(name)
    // No digest is remembered from the run before.
    await output('rm', ['-rf', process.env.LONGHAUL_STATE_DIR as string])
    const times = { up: await up(), down: await down(), upAgain: 0, downAgain: 0 }
    if (repeats) Object.assign(times, { upAgain: await up(), downAgain: await down() })
    const differences = await output('rsync', ['-rcn', '--info=name,nonreg0', `${source}/`, copy])
    // rclone keeps no empty folders.
    insist(differences.replace(/^.*\/\n/gm, ''), '', 'The list of differences')
    return times
  }
}

export async function smallFiles(bench: Bench, count: number, size: number): Promise<string> {
  const root = await bench.sandbox.folder(bench.folder)
  await forEachLimited(Array(count / 100).keys(), 8, async (index) => {
    const folder = join(root, String(Math.floor(index / 100)), String(index % 100))
    await mkdir(folder, { recursive: true })
    for (let file = 0; file < 100; file++)
      await writeFile(join(folder, `${file}.bin`), noise(size, `${index} ${file}`))
  })
  await bench.flush()
  return root
}

async function againstPeers(
  bench: Bench,
  source: string,
  options: { isFar?: boolean; repeats?: boolean },
): Promise<Record<'ours' | 'rsync' | 'rclone', Times>> {
  const server = await bench.longhaul()
  const close = await bench.contest({
    ours: await roundTrips(
      bench,
      source,
      longhaulAt(server, ['--dir', server.dir], BIN, ['--links']),
      options,
    ),
    rsync: await roundTrips(bench, source, await startRsync(bench), options),
  })
  // It is far behind, so once will do.
  return { ...close, rclone: await (await roundTrips(bench, source, await startRclone(bench), options))() }
}

const LABELS = {
  ours: 'Longhaul, verified and flushed',
  rsync: '`rsync -a`, then `sync`',
  rclone: 'rclone, then `sync`',
}
const rowsOf = (times: Record<keyof typeof LABELS, Times>, columns: number): (string | number)[][] =>
  Object.entries(times).map(([name, row]) => [
    LABELS[name as keyof typeof LABELS],
    ...Object.values(row).slice(0, columns),
  ])

export async function realTree(bench: Bench): Promise<void> {
  const source = join(bench.folder, 'tree')
  await output('cp', ['-r', beside('../../node_modules'), source])
  await sleep(CLOCK_GRAIN)
  const times = await againstPeers(bench, source, { repeats: true })
  const { ours, rsync } = times
  table(
    "A real tree: this project's `node_modules`",
    ['', 'Up, s', 'Down, s', 'Up again, s', 'Down again, s'],
    rowsOf(times, 4),
  )
  atMost('A real tree against rsync, up', ours.up / rsync.up, 3)
  atMost('A real tree against rsync, down', ours.down / rsync.down, 3)
  atMost('The same unchanged, up', ours.upAgain / rsync.upAgain, 4)
  atMost('The same unchanged, down', ours.downAgain / rsync.downAgain, 4)
}

export async function farTree(bench: Bench): Promise<void> {
  const times = await againstPeers(bench, await smallFiles(bench, 1600, 4 * KiB), { isFar: true })
  table('1,600 files of 4 KiB at 100 ms round trip', ['', 'Up, s', 'Down, s'], rowsOf(times, 2))
  atMost('1,600 files at 100 ms against rsync, up', times.ours.up / times.rsync.up, 2)
  atMost('1,600 files at 100 ms against rsync, down', times.ours.down / times.rsync.down, 2)
}

/** One run of each size: it takes minutes. */
export async function millionFiles(bench: Bench): Promise<void> {
  const measure = async (
    count: number,
  ): Promise<Record<'up' | 'down' | 'command' | 'list' | 'server', number>> => {
    const source = await smallFiles(bench, count, 100)
    const server = await bench.longhaul()
    let command = 0
    const timed = (...args: string[]): Promise<number> =>
      secondsOf(async () => {
        const { stdout, memory } = await runNode(BIN, [...args, '--server', server.url], '"$@" | wc -l')
        insist(Number(stdout), count, 'The number of files')
        command = Math.max(command, memory)
      })
    const up = await timed('upload', source, '--name', 'tree')
    const down = await timed('download', 'tree/', '-o', await bench.sandbox.folder(bench.folder))
    await server.stop('SIGTERM')
    const startedAt = performance.now()
    const again = await bench.longhaul(server.dir)
    insist(
      ((await (await fetch(`${again.url}/api/files`)).json()) as FilePage).files.length,
      100,
      'The length of a page',
    )
    return {
      up,
      down,
      command,
      list: (performance.now() - startedAt) / 1000,
      server: await peakMemory(again),
    }
  }
  const tenth = await measure(100_000)
  const all = await measure(1_000_000)
  table(
    'Files of 100 bytes, by their number',
    ['', 'Up, s', 'Down, s', 'Command, MiB', 'Restart to first list, s', 'Restarted server, MiB'],
    [
      ['100,000', ...Object.values(tenth)],
      ['1,000,000', ...Object.values(all)],
    ],
  )
  atMost('1,000,000 files against 100,000, up', all.up / tenth.up, 12)
  atMost('1,000,000 files against 100,000, down', all.down / tenth.down, 12)
  atMost('Memory of the command for 1,000,000 files', all.command, 256, ' MiB')
  atMost('1,000,000 stored files, restart to first list', all.list, 2, ' s')
  atMost('Memory of that server', all.server, 256, ' MiB')
}
