/** The `longhaul` command against what people would use instead, each as a whole process. */

import { link, mkdir, readFile, rm, stat } from 'node:fs/promises'
import { join } from 'node:path'
import { BIN } from '../../devtools/longhaul.js'
import { output } from '../../devtools/sandbox.js'
import { MiB } from '../../protocol/wire.js'
import { type Bench, GiB, remove, type Source } from '../context.js'
import { curl } from '../curl.js'
import { insist, runNode, secondsOf, stopwatch } from '../measure.js'
import { startRsync } from '../peers/folder-peers.js'
import { atLeast, atMost, type Cost, rates, table } from '../report.js'

const FLOOR = 'against the slower of rsync and one SHA-256'

/** rsync, with a folder that holds only `source`. Each run starts without a copy, and ends with a flush. */
async function rsyncOf(
  bench: Bench,
  source: Source,
): Promise<Record<'up' | 'down', () => Promise<Record<keyof Cost, number>>>> {
  const rsync = await startRsync(bench)
  const here = await bench.sandbox.folder(bench.folder)
  const copy = await bench.sandbox.folder(bench.folder)
  await mkdir(join(rsync.dir, 'stored'))
  for (const holder of [here, join(rsync.dir, 'stored')]) await link(source.path, join(holder, 'file'))
  const timed = (move: () => Promise<unknown>, made: string) => async () => {
    const read = await stopwatch(rsync.daemon)
    await move()
    const cost = await read()
    insist((await stat(made)).size, source.size, 'The length')
    await rm(made)
    return cost
  }
  return {
    up: timed(() => rsync.up(rsync.port, here, 'sent'), join(rsync.dir, 'sent/file')),
    down: timed(() => rsync.down(rsync.port, 'stored', copy), join(copy, 'file')),
  }
}

/** No verified transfer can be faster than one pass of SHA-256, which one core must do alone. */
function hashAlone(source: Source) {
  return async (): Promise<Record<keyof Cost, number>> => {
    const read = await stopwatch()
    await output('openssl', ['dgst', '-sha256', source.path])
    return read()
  }
}

export async function commandUpload(bench: Bench): Promise<void> {
  const source = await bench.source(GiB)
  const server = await bench.longhaul()
  const upload = (args: string[], shell?: string) => async () => {
    const read = await stopwatch(server)
    const { id, memory } = await bench.transfer(source, server, ['upload', ...args], shell)
    const cost = await read()
    await remove(server, id)
    return { ...cost, memory }
  }
  const { ours, piped, rsync, hash } = await bench.contest({
    ours: upload([source.path]),
    piped: upload(['-', '--name', 'piped'], `cat '${source.path}' | "$@"`),
    rsync: (await rsyncOf(bench, source)).up,
    hash: hashAlone(source),
  })
  rates('Upload of 1 GiB, whole process', GiB, {
    '`longhaul upload`, verified': ours,
    '`longhaul upload` from a pipe': piped,
    'rsync, then `sync`': rsync,
    'SHA-256 alone, with `openssl`': hash,
  })
  atMost(
    `The time of \`longhaul upload\`, ${FLOOR}`,
    ours.seconds / Math.max(rsync.seconds, hash.seconds),
    1.4,
  )
  atLeast('A pipe against a file, up', ours.seconds / piped.seconds, 0.85)
  atMost('Memory of `longhaul upload`', ours.memory, 128, ' MiB')
  atMost('Memory of `longhaul upload -`', piped.memory, 128, ' MiB')
}

export async function commandDownload(bench: Bench): Promise<void> {
  const source = await bench.source(GiB)
  const server = await bench.longhaul()
  const { id } = await bench.transfer(source, server, ['upload', source.path])
  // Into the page cache, or whoever goes first would pay for that.
  await curl('-o', '/dev/null', `${server.url}/files/${id}`)
  const copy = join(bench.folder, 'copy')
  const timed =
    <T>(work: () => Promise<T>) =>
    async () => {
      const read = await stopwatch(server)
      const result = { ...(await work()), ...(await read()) }
      await rm(copy, { force: true })
      return result
    }
  const { ours, piped, rsync, hash } = await bench.contest({
    ours: timed(async () => ({
      memory: (await bench.transfer(source, server, ['download', id, '-o', copy])).memory,
    })),
    piped: timed(async () => {
      const { stdout, memory } = await runNode(
        BIN,
        ['download', id, '-o', '-', '--server', server.url],
        '"$@" | wc -c',
      )
      insist(Number(stdout), GiB, 'The length')
      return { memory }
    }),
    rsync: (await rsyncOf(bench, source)).down,
    hash: hashAlone(source),
  })
  rates('Download of 1 GiB from the page cache, whole process', GiB, {
    '`longhaul download`, verified and flushed': ours,
    '`longhaul download` into `wc`, with no disk': piped,
    'rsync, then `sync`': rsync,
    'SHA-256 alone, with `openssl`': hash,
  })
  atMost(
    `The time of \`longhaul download\`, ${FLOOR}`,
    ours.seconds / Math.max(rsync.seconds, hash.seconds),
    1.2,
  )
  atLeast('A pipe against a file, down', ours.seconds / piped.seconds, 0.85)
  atMost('Memory of `longhaul download`', ours.memory, 128, ' MiB')
  atMost('Memory of `longhaul download -o -`', piped.memory, 128, ' MiB')
}

/** `rchar` counts what a process has read from files and sockets alike. */
export async function sameAgain(bench: Bench): Promise<void> {
  const source = { ...(await bench.source(GiB)), maySave: true as const }
  const server = await bench.longhaul()
  const rsync = await startRsync(bench)
  const here = await bench.sandbox.folder(bench.folder)
  await link(source.path, join(here, 'file'))
  await rsync.up(rsync.port, here, 'sent')
  await bench.transfer(source, server, ['upload', source.path])
  const readByServer = async (): Promise<number> =>
    Number(/rchar: (\d+)/.exec(await readFile(`/proc/${server.child.pid}/io`, 'utf8'))?.[1])
  const { ours, theirs } = await bench.contest({
    ours: async () => {
      const before = await readByServer()
      const seconds = await secondsOf(() => bench.transfer(source, server, ['upload', source.path]))
      return { seconds, read: ((await readByServer()) - before) / MiB }
    },
    theirs: async () => ({ seconds: await secondsOf(() => rsync.up(rsync.port, here, 'sent')) }),
  })
  table('The same 1 GiB again', ['`longhaul upload`, s', 'rsync, s'], [[ours.seconds, theirs.seconds]])
  atMost('What the server reads for that', ours.read, 1, ' MiB')
}
