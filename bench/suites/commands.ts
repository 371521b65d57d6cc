/** The `longhaul` command against what people would use instead, each as a whole process. */

import { link, mkdir, rm, stat, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { BIN } from '../../devtools/longhaul.js'
import { output } from '../../devtools/sandbox.js'
import { KiB } from '../../protocol/wire.js'
import { type Bench, empty, GiB, noise, remove, type Server, type Source } from '../context.js'
import { curl } from '../curl.js'
import { beside, insist, runNode, stopwatch } from '../measure.js'
import { startRsync } from '../peers/folder-peers.js'
import { atLeast, atMost, type Cost, rates, table } from '../report.js'

const FOLDER_FILES = 2000

function stockUpload(bench: Bench, stock: Server, path: string) {
  return async (): Promise<{ [Key in keyof Cost | 'unflushed']: number }> => {
    const read = await stopwatch(stock)
    await runNode(beside('peers/stock-client.js'), [`${stock.url}/files`, path])
    const { seconds: unflushed } = await read()
    await bench.flush()
    const cost = await read()
    await empty(stock.dir)
    return { ...cost, unflushed }
  }
}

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
  const { ours, piped, stock, rsync, hash } = await bench.contest({
    ours: upload([source.path]),
    piped: upload(['-', '--name', 'piped'], `cat '${source.path}' | "$@"`),
    stock: stockUpload(bench, await bench.stock(), source.path),
    rsync: (await rsyncOf(bench, source)).up,
    hash: hashAlone(source),
  })
  rates('Upload of 1 GiB, whole process', GiB, {
    '`longhaul upload`, verified': ours,
    '`longhaul upload` from a pipe': piped,
    'rsync, then `sync`': rsync,
    'tus-js-client to stock, then a flush': stock,
    'tus-js-client to stock, not flushed': { ...stock, seconds: stock.unflushed },
    'SHA-256 alone, with `openssl`': hash,
  })
  atLeast('`longhaul upload` against rsync and sync', rsync.seconds / ours.seconds, 1.4)
  atLeast('A pipe against a file, up', ours.seconds / piped.seconds, 0.85)
  atLeast('`longhaul upload` against tus-js-client to stock', stock.seconds / ours.seconds, 1.5)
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
  const { ours, piped, tools, rsync } = await bench.contest({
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
    tools: timed(async () => {
      await curl('-o', copy, `${server.url}/files/${id}`)
      await output('sync', ['--data', copy])
      insist(
        (await output('openssl', ['dgst', '-sha256', '-r', copy])).slice(0, 64),
        source.sha256,
        'The SHA-256',
      )
      return {}
    }),
  })
  rates('Download of 1 GiB from the page cache, whole process', GiB, {
    '`longhaul download`, verified and flushed': ours,
    '`longhaul download` into `wc`, with no disk': piped,
    'rsync, then `sync`': rsync,
    'curl, then `sync`, then `openssl dgst`': tools,
  })
  atLeast('`longhaul download` against curl, sync and openssl', tools.seconds / ours.seconds, 1.3)
  atLeast('`longhaul download` against rsync and sync', rsync.seconds / ours.seconds, 1.15)
  atLeast('A pipe against a file, down', ours.seconds / piped.seconds, 0.85)
  atMost('Memory of `longhaul download`', ours.memory, 128, ' MiB')
  atMost('Memory of `longhaul download -o -`', piped.memory, 128, ' MiB')
}

export async function folder(bench: Bench): Promise<void> {
  const path = join(bench.folder, 'small')
  await mkdir(path)
  const server = await bench.longhaul()
  let run = 0
  const { ours, stock } = await bench.contest({
    ours: async () => {
      // New content each time, or the server would have it.
      for (let index = 0; index < FOLDER_FILES; index++)
        await writeFile(join(path, `${index}.bin`), noise(4 * KiB, `${run} ${index}`))
      await bench.flush()
      const read = await stopwatch(server)
      const { stdout } = await runNode(BIN, [
        'upload',
        path,
        '--name',
        `run${run++}`,
        '--server',
        server.url,
        '--json',
      ])
      insist(
        stdout.match(/"verified":true,"resumedFrom":0/g)?.length,
        FOLDER_FILES,
        'The number of verified files',
      )
      return read()
    },
    stock: stockUpload(bench, await bench.stock(), path),
  })
  const row = (name: string, { seconds, serverCpu, clientCpu }: Cost): (string | number)[] => [
    name,
    FOLDER_FILES / seconds,
    serverCpu,
    clientCpu,
  ]
  table(
    'A folder of 2,000 files of 4 KiB',
    ['', 'Files/s', 'Server CPU, s', 'Client CPU, s'],
    [
      row('`longhaul upload`, verified', ours),
      row('tus-js-client to stock, then a flush', stock),
      row('The same, not flushed', { ...stock, seconds: stock.unflushed }),
    ],
  )
  atLeast('A folder against tus-js-client to stock', stock.seconds / ours.seconds, 1)
}
