/** Files, pipes, encrypted files and folders across long paths, with no flag, beside iperf3 and other tools. */
import { mkdir, rm, writeFile } from 'node:fs/promises'
import { dirname, join } from 'node:path'
import { BIN, startSharedStorage } from '../../devtools/longhaul.js'
import { startBalancer, startNginx } from '../../devtools/nginx.js'
import { FAR_ADDRESS } from '../../devtools/path.js'
import { output, unusedPort } from '../../devtools/sandbox.js'
import { KiB, MiB } from '../../protocol/wire.js'
import { type Bench, empty, noise, type Source } from '../context.js'
import { BAD, CLEAN, Far, LOSSY, mbitOf, nameOf, sizeFor } from '../far.js'
import { insist, peakMemory } from '../measure.js'
import { startRsync } from '../peers/folder-peers.js'
import { atLeast, atMost, groups, table } from '../report.js'

type Trip = { up: number; down: number; upMemory: number; downMemory: number; server: number }

interface Way {
  size: number
  up: string[]
  down: string[]
  shells?: { up: string; down: string }
  /** Throws unless the copy is right. */
  check(): Promise<void>
}

/** Up to a new server and down again, each as a whole process, in Mbit/s and MiB. */
async function roundTrip(far: Far, { size, up, down, shells, check }: Way): Promise<Trip> {
  const server = await far.longhaul(BIN)
  const common = ['--server', server.url, '--quiet']
  const sent = await far.command(['upload', ...up, ...common], { shell: shells?.up })
  const fetched = await far.command(['download', ...down, ...common], { shell: shells?.down })
  const memory = await peakMemory(server)
  await server.stop()
  await check()
  for (const path of [server.dir, far.inFolder('copy')]) await rm(path, { recursive: true })
  return {
    up: mbitOf(size, sent.seconds),
    down: mbitOf(size, fetched.seconds),
    upMemory: sent.memory,
    downMemory: fetched.memory,
    server: memory,
  }
}

function fileWay(far: Far, { path, size }: Source): Way {
  const copy = far.inFolder('copy')
  const check = async (): Promise<void> => void (await output('cmp', [path, copy]))
  return { size, up: [path, '--name', 'file'], down: ['file', '-o', copy], check }
}

export const pathFiles =
  (control: 'cubic' | 'bbr') =>
  async (bench: Bench): Promise<void> => {
    const far = await Far.open(bench)
    await far.path.useCongestionControl(control)
    const rsync = await startRsync(bench, '0.0.0.0')
    const port = await unusedPort()
    await startNginx(bench.sandbox, port, `listen ${FAR_ADDRESS}:${port}; root ${bench.folder}; sendfile on;`)
    const rows: (string | number)[][] = []
    for (const shape of [CLEAN, LOSSY, BAD]) {
      await far.path.reshape(shape)
      const source = await bench.source(sizeFor(shape.mbit))
      const name = source.path.slice(dirname(source.path).length + 1)
      const web = `http://${FAR_ADDRESS}:${port}`
      const target = await bench.sandbox.folder(bench.folder)
      const peer = (command: string[]) => async (): Promise<{ mbit: number }> => {
        for (const dir of [target, rsync.dir]) await empty(dir)
        return { mbit: await far.peer(command) }
      }
      const streams = ['--multi-thread-streams', '64', '--multi-thread-cutoff', '1M', '--config', '/dev/null']
      const results = await bench.contest({
        capacity: async () => ({ mbit: await far.capacity() }),
        ours: () => roundTrip(far, fileWay(far, source)),
        rsync: peer(['rsync', source.path, `rsync://${FAR_ADDRESS}:${rsync.port}/files/`]),
        rclone: peer([
          'rclone',
          'copyto',
          '--http-url',
          web,
          `:http:${name}`,
          join(target, name),
          ...streams,
        ]),
        aria2: peer([
          'aria2c',
          '--no-conf',
          '-q',
          '-x16',
          '-s16',
          '-k1M',
          '--file-allocation=none',
          '-d',
          target,
          `${web}/${name}`,
        ]),
      })
      const { capacity, ours } = results
      const bars: [string, number][] = [
        ['iperf3, 64 connections', capacity.mbit],
        ['`longhaul upload`', ours.up],
        ['`longhaul download`', ours.down],
        ['rsync, up', results.rsync.mbit],
        ['rclone, down, 64 streams', results.rclone.mbit],
        ['aria2, down, 16 connections', results.aria2.mbit],
      ]
      if (control === 'cubic') groups.push({ title: nameOf(shape), bars })
      if (rows.length === 0) rows.push(...bars.map(([label]) => [label]))
      for (const [index, [, mbit]] of bars.entries()) rows[index]?.push(mbit)
      if (control === 'cubic')
        judge(`A file at ${nameOf(shape)}`, ours, capacity.mbit, shape === BAD ? 0.7 : 0.8)
    }
    table(`A file, in Mbit/s, with ${control.toUpperCase()}`, ['', ...[CLEAN, LOSSY, BAD].map(nameOf)], rows)
  }

export async function pathKinds(bench: Bench): Promise<void> {
  const far = await Far.open(bench)
  const source = await bench.source(sizeFor(CLEAN.mbit))
  const key = far.inFolder('key')
  const copy = far.inFolder('copy')
  await output('age-keygen', ['-o', key])
  const recipient = (await output('age-keygen', ['-y', key])).trim()
  const file = fileWay(far, source)
  const shells = { up: `cat '${source.path}' | "$@"`, down: `"$@" | cat > '${copy}'` }
  const ways = {
    'A pipe': { ...file, up: ['-', '--name', 'file'], down: ['file', '-o', '-'], shells },
    'An encrypted file': {
      ...file,
      up: [...file.up, '--encrypt-to', recipient],
      down: [...file.down, '--identity', key],
    },
    'A folder': await mixedFolder(far, source.size),
  }
  const rows: (string | number)[][] = []
  for (const shape of [CLEAN, LOSSY]) {
    await far.path.reshape(shape)
    const { capacity } = await bench.contest({ capacity: async () => ({ mbit: await far.capacity() }) })
    for (const [name, way] of Object.entries(ways)) {
      const { ours } = await bench.contest({ ours: () => roundTrip(far, way) })
      rows.push([`${name}, ${nameOf(shape)}`, capacity.mbit, ...Object.values(ours)])
      judge(`${name} at ${nameOf(shape)}`, ours, capacity.mbit, 0.7, name === 'A pipe' ? 320 : 160)
    }
  }
  const header = ['', 'iperf3, Mbit/s', 'Up', 'Down', '`upload`, MiB', '`download`, MiB', 'Server, MiB']
  table('Pipes, encrypted files and folders', header, rows)
}

export async function pathCluster(bench: Bench): Promise<void> {
  const far = await Far.open(bench)
  await far.path.reshape(LOSSY)
  const { args } = await startSharedStorage(bench.sandbox)
  const nodes = [await far.longhaul(BIN, args), await far.longhaul(BIN, args)]
  const port = await unusedPort()
  await startBalancer(
    bench.sandbox,
    port,
    nodes.map((node) => node.port),
    `listen ${FAR_ADDRESS}:${port};`,
  )
  const source = await bench.source(sizeFor(LOSSY.mbit / 2))
  const { capacity, ours } = await bench.contest({
    capacity: async () => ({ mbit: await far.capacity() }),
    ours: async () => {
      const { stdout, seconds } = await far.command([
        'upload',
        source.path,
        '--server',
        `http://${FAR_ADDRESS}:${port}`,
        '--json',
        '--quiet',
      ])
      const { id, sha256, verified } = JSON.parse(stdout)
      insist(verified && sha256, source.sha256, 'The SHA-256')
      const memory = Math.max(...(await Promise.all(nodes.map(peakMemory))))
      await fetch(`http://127.0.0.1:${port}/files/${id}`, { method: 'DELETE' })
      return { mbit: mbitOf(source.size, seconds), memory }
    },
  })
  table(
    `Up to two nodes on S3, ${nameOf(LOSSY)}`,
    ['iperf3, Mbit/s', '`longhaul upload`', 'A node, MiB'],
    [[capacity.mbit, ours.mbit, ours.memory]],
  )
  atLeast('Up to two nodes on S3, against the capacity', ours.mbit / capacity.mbit, 0.4)
}

function judge(what: string, trip: Trip, capacity: number, least: number, mostMemory = 160): void {
  atLeast(`${what}, up, against the capacity`, trip.up / capacity, least)
  atLeast(`${what}, down`, trip.down / capacity, least)
  atMost(`${what}, memory of the command`, Math.max(trip.upMemory, trip.downMemory), mostMemory, ' MiB')
  atMost(`${what}, memory of the server`, trip.server, 160, ' MiB')
}

/** By bytes: a twentieth in files of about 16 KiB, a tenth of 400 KiB, and the rest evenly of 3, 25 and 160 MiB. */
async function mixedFolder(far: Far, total: number): Promise<Way> {
  const folder = far.inFolder('mixed')
  const copy = far.inFolder('copy')
  const shares = [
    [16 * KiB, 0.05],
    [400 * KiB, 0.1],
    [3 * MiB, 0.28],
    [25 * MiB, 0.28],
    [160 * MiB, 0.29],
  ] as const
  let size = 0
  let count = 0
  for (const [usual, share] of shares) {
    for (let left = Math.round((total * share) / usual); left > 0; left--) {
      const content = noise(Math.round(usual * (0.5 + ((count * 0.618) % 1))), `mixed ${count}`)
      await mkdir(join(folder, `d${count % 20}`), { recursive: true })
      await writeFile(join(folder, `d${count % 20}`, `${count++}.bin`), content)
      size += content.length
    }
  }
  const check = async (): Promise<void> => void (await output('diff', ['-r', folder, copy]))
  return { size, up: [folder], down: ['mixed/', '-o', copy], check }
}
