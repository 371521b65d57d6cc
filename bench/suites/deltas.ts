/** Sending only what is missing, against rsync: by bytes on the wire, and by time. */
import { copyFile, open, readFile, rm, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { query, startPostgres } from '../../devtools/postgres.js'
import { output } from '../../devtools/sandbox.js'
import { MiB } from '../../protocol/wire.js'
import { type Bench, GiB, remove, type Server, type Source } from '../context.js'
import { type Link, shapedLink } from '../link.js'
import { beside, peakMemory, secondsOf, stopwatch } from '../measure.js'
import { startRsync } from '../peers/folder-peers.js'
import { atLeast, atMost, table } from '../report.js'

const SIZE = 256 * MiB
const LINK = { rate: 100e6 / 8 }
const ROWS = 1_000_000

type Cost = Record<'seconds' | 'wire', number>

async function sourceAt(path: string): Promise<Source> {
  const sha256 = (await output('openssl', ['dgst', '-sha256', '-r', path])).slice(0, 64)
  return { path, sha256, size: Number(await output('stat', ['-c', '%s', path])), maySave: true }
}

async function costOf(bench: Bench, link: Link, work: () => Promise<unknown>): Promise<Cost> {
  await bench.flush()
  const before = link.bytes
  return { seconds: await secondsOf(work), wire: (link.bytes - before) / MiB }
}

type Figures = Record<'up' | 'upWire' | 'down' | 'downWire', number>
/** Sends `newer` each way, with `older` or nothing at the far end. The time includes the flush. */
type Rival = (older: Source | undefined, newer: Source, ...flags: string[]) => () => Promise<Figures>

async function rivals(bench: Bench): Promise<{ server: Server; ours: Rival; rsync: Rival }> {
  const server = await bench.longhaul()
  const rsync = await startRsync(bench)
  const ourLink = await shapedLink(server.port, LINK)
  const theirLink = await shapedLink(rsync.port, LINK)
  const copy = join(bench.folder, 'copy')
  const theirs = join(rsync.dir, 'file')
  const url = `rsync://127.0.0.1:${theirLink.port}/files/file`
  const runRsync = (...args: string[]): Promise<Cost> =>
    costOf(bench, theirLink, () => output('rsync', ['-a', ...args]).then(() => bench.flush()))
  const both = (up: Cost, down: Cost): Figures => ({
    up: up.seconds,
    upWire: up.wire,
    down: down.seconds,
    downWire: down.wire,
  })
  const place = (older: Source | undefined, path: string): Promise<unknown> =>
    older ? output('cp', ['-p', older.path, path]) : rm(path, { force: true })
  return {
    server,
    ours:
      (older: Source | undefined, newer: Source, ...flags: string[]) =>
      async () => {
        const upload = (source: Source, via: { url: string }): Promise<{ id: string }> =>
          bench.transfer({ ...source, maySave: true }, via, [
            'upload',
            source.path,
            '--name',
            'file',
            ...flags,
          ])
        const ids = older ? [(await upload(older, server)).id] : []
        // Our upload bypasses the page cache, where rsync's file is.
        for (const id of ids) await output('cksum', [join(server.dir, id)])
        const up = await costOf(bench, ourLink, async () => ids.push((await upload(newer, ourLink)).id))
        await output('cksum', [join(server.dir, ids.at(-1) as string)])
        await place(older, copy)
        const down = await costOf(bench, ourLink, () =>
          bench.transfer(newer, ourLink, ['download', 'file', '-o', copy, '--force', ...flags]),
        )
        for (const id of ids) await remove(server, id)
        return both(up, down)
      },
    rsync:
      (older: Source | undefined, newer: Source, ...flags: string[]) =>
      async () => {
        await Promise.all([place(older, theirs), place(older, copy)])
        const figures = both(await runRsync(...flags, newer.path, url), await runRsync(...flags, url, copy))
        await output('cmp', [newer.path, copy])
        return figures
      },
  }
}

function print(title: string, rows: Record<string, Record<string, number>>): void {
  table(
    title,
    ['', 'Up, s', 'Up, MiB', 'Down, s', 'Down, MiB'],
    Object.entries(rows).map(([name, row]) => [name, ...Object.values(row)]),
  )
}

/** Two dumps of one table, with 1% of its rows changed in five runs between them. */
async function dumps(bench: Bench): Promise<[Source, Source]> {
  const { url } = await startPostgres(bench.sandbox)
  const dump = async (name: string): Promise<Source> => {
    await output('pg_dump', ['--file', join(bench.folder, name), url])
    return sourceAt(join(bench.folder, name))
  }
  await query(
    url,
    `CREATE TABLE orders AS SELECT id, md5(id::text) AS customer, 'open' AS state, id * 7919::bigint % 100000 / 100.0 AS amount,
    timestamp '2026-01-01' + id * interval '17 s' AS placed, 'Parcel ' || md5((-id)::text) AS note FROM generate_series(1, ${ROWS}) AS id`,
  )
  const older = await dump('older.sql')
  await query(
    url,
    `UPDATE orders SET state = 'shipped', amount = amount + 4.5 WHERE id % ${ROWS / 5} BETWEEN 90001 AND ${90_000 + ROWS / 500}`,
  )
  return [older, await dump('newer.sql')]
}

export async function deltas(bench: Bench): Promise<void> {
  const older: Source = { ...(await bench.source(SIZE)), maySave: true }
  const bytes = await readFile(older.path)
  const changed = 0.75 * SIZE + 5
  bytes.writeUInt8(bytes.readUInt8(changed) ^ 1, changed)
  await writeFile(join(bench.folder, 'edited'), [
    bytes.subarray(0, SIZE / 4 + 5),
    'added',
    bytes.subarray(SIZE / 4 + 5),
  ])
  const edited = await sourceAt(join(bench.folder, 'edited'))
  const [lastNight, tonight] = await dumps(bench)
  const { ours, rsync } = await rivals(bench)
  const rows = await bench.contest({
    Unchanged: ours(older, older),
    'Unchanged, rsync': rsync(older, older),
    'An insertion and a changed byte': ours(older, edited),
    'The same, rsync': rsync(older, edited),
    'A database dump': ours(lastNight, tonight),
    'The same, `rsync -z`': rsync(lastNight, tonight, '-z'),
  })
  print(`256 MiB again, and a dump of ${Math.round(tonight.size / MiB)} MiB, at 100 Mbit/s`, rows)
  const own = rows['An insertion and a changed byte']
  const theirs = rows['The same, rsync']
  atMost(
    '256 MiB unchanged, on the wire',
    Math.max(rows.Unchanged.upWire, rows.Unchanged.downWire),
    0.1,
    ' MiB',
  )
  atMost(
    '256 MiB with two edits, on the wire, the worse direction',
    (100 * Math.max(own.upWire, own.downWire) * MiB) / SIZE,
    0.5,
    '%',
  )
  atMost('The same against rsync, up', own.up / theirs.up, 1.5)
  atMost('The same against rsync, down', own.down / theirs.down, 1.5)
}

export async function compression(bench: Bench): Promise<void> {
  const path = join(bench.folder, 'code')
  // It is repeated to reach its size, at distances that no compressor here can see.
  const gather = `for turn in 1 2 3 4 5 6 7 8; do find "$0" -type f -name '*.[jt]s' -exec cat {} + 2>/dev/null; done | head -c ${SIZE} >"$1"`
  await output('sh', ['-c', gather, beside('../../node_modules'), path])
  const code = await sourceAt(path)
  const noise = await bench.source(SIZE)
  const { ours, rsync, server } = await rivals(bench)
  const slow = await bench.contest({
    '`--compress auto`': ours(undefined, code),
    '`--compress off`': ours(undefined, code, '--compress', 'off'),
    '`rsync -z`': rsync(undefined, code, '-z'),
  })
  print('256 MiB of source code as one file, at 100 Mbit/s', slow)
  const auto = slow['`--compress auto`']
  const off = slow['`--compress off`']
  atLeast('Source code at 100 Mbit/s against uncompressed, up', off.up / auto.up, 3)
  atLeast('The same, down', off.down / auto.down, 3)

  const roundTrip = (source: Source, mode: string) => async () => {
    const copy = join(bench.folder, 'copy')
    await rm(copy, { force: true })
    const read = await stopwatch()
    const { id } = await bench.transfer(source, server, ['upload', source.path, '--compress', mode])
    await bench.transfer(source, server, ['download', id, '-o', copy, '--compress', mode])
    const { seconds } = await read()
    await remove(server, id)
    return { seconds }
  }
  const fast = await bench.contest({
    codeAuto: roundTrip(code, 'auto'),
    codeOff: roundTrip(code, 'off'),
    noiseAuto: roundTrip(noise, 'auto'),
    noiseOff: roundTrip(noise, 'off'),
  })
  atMost(
    '`--compress auto` against `off` on loopback, source code',
    fast.codeAuto.seconds / fast.codeOff.seconds,
    1.05,
  )
  atMost('The same, random bytes', fast.noiseAuto.seconds / fast.noiseOff.seconds, 1.05)
}

/** One run of each size: it takes minutes. */
export async function deltaScale(bench: Bench): Promise<void> {
  const measure = async (size: number): Promise<Record<'up' | 'down' | 'server' | 'command', number>> => {
    const older = await bench.source(size)
    const server = await bench.longhaul()
    const copy = join(bench.folder, 'copy')
    const { id } = await bench.transfer(older, server, ['upload', older.path])
    await copyFile(older.path, copy)
    const file = await open(older.path, 'r+')
    await file.write('changed', size / 4)
    await file.write('added', size)
    await file.close()
    const newer = await sourceAt(older.path)
    let command = 0
    const timed = async (...args: string[]): Promise<number> => {
      await bench.flush()
      return secondsOf(async () => {
        command = Math.max(command, (await bench.transfer(newer, server, args)).memory)
      })
    }
    const up = await timed('upload', newer.path)
    await Promise.all([rm(newer.path), remove(server, id)])
    const down = await timed('download', `source-${size}`, '-o', copy, '--force')
    return { up, down, server: await peakMemory(server), command }
  }
  const small = await measure(GiB)
  const large = await measure(10 * GiB)
  table(
    'A changed file by size, on loopback',
    ['', 'Up, s', 'Down, s', 'Server, MiB', 'Command, MiB'],
    [
      ['1 GiB', ...Object.values(small)],
      ['10 GiB', ...Object.values(large)],
    ],
  )
  atMost('A delta of 10 GiB against 1 GiB, up', large.up / small.up, 11)
  atMost('The same, down', large.down / small.down, 11)
  atMost('Memory of either end for it', Math.max(large.server, large.command), 160, ' MiB')
}
