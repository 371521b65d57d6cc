/** The command with a key, against itself without one. */
import { rm } from 'node:fs/promises'
import { join } from 'node:path'
import { BIN } from '../../devtools/longhaul.js'
import { output } from '../../devtools/sandbox.js'
import { type Bench, GiB, remove } from '../context.js'
import { curl } from '../curl.js'
import { insist, runNode, type Sample, secondsOf } from '../measure.js'
import { atLeast, atMost, table } from '../report.js'

export async function encryption(bench: Bench): Promise<void> {
  const source = await bench.source(GiB)
  const server = await bench.longhaul()
  const key = join(bench.folder, 'key')
  const copy = join(bench.folder, 'copy')
  await output('age-keygen', ['-o', key])
  const recipient = (await output('age-keygen', ['-y', key])).trim()
  const timed = async (args: string[]): Promise<{ id: string; seconds: number; memory: number }> => {
    let stdout = ''
    let memory = 0
    const seconds = await secondsOf(async () => {
      ;({ stdout, memory } = await runNode(BIN, [...args, '--server', server.url, '--json']))
    })
    insist(JSON.parse(stdout).verified, true, 'Whether it was verified')
    return { id: JSON.parse(stdout).id, seconds, memory }
  }
  const both = (locking: string[], unlocking: string[]) => async (): Promise<Sample> => {
    const up = await timed(['upload', source.path, ...locking])
    await curl('-o', '/dev/null', `${server.url}/files/${up.id}`)
    const down = await timed(['download', up.id, '-o', copy, ...unlocking])
    await output('cmp', [source.path, copy])
    await Promise.all([rm(copy), remove(server, up.id)])
    return { up: 1024 / up.seconds, down: 1024 / down.seconds, upMemory: up.memory, downMemory: down.memory }
  }
  const { plain, age } = await bench.contest({
    plain: both([], []),
    age: both(['--encrypt-to', recipient], ['--identity', key]),
  })
  table(
    '1 GiB with and without a key',
    ['', 'Up, MiB/s', 'Down, MiB/s', '`upload`, MiB', '`download`, MiB'],
    [
      ['Plain', ...Object.values(plain)],
      ['Encrypted', ...Object.values(age)],
    ],
  )
  for (const way of ['up', 'down']) {
    atLeast(`Encrypted against plain, ${way}`, (age[way] as number) / (plain[way] as number), 0.6)
    atMost(`Memory of that, ${way}`, age[`${way}Memory`] as number, 160, ' MiB')
  }
}
