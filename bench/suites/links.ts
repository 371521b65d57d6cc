/** Transfers over links that are slow or long. */
import { rm } from 'node:fs/promises'
import { join } from 'node:path'
import { MiB } from '../../protocol/wire.js'
import { type Bench, remove } from '../context.js'
import { shapedLink } from '../link.js'
import { secondsOf, stopwatch } from '../measure.js'
import { atLeast, atMost } from '../report.js'

export async function slowLinks(bench: Bench): Promise<void> {
  const rate = 8 * MiB
  const source = await bench.source(64 * MiB)
  const server = await bench.longhaul()
  const link = await shapedLink(server.port, { rate })
  const copy = join(bench.folder, 'copy')
  const both = (via: { url: string }, flags: string[]) => async () => {
    const read = await stopwatch()
    const { id } = await bench.transfer(source, via, ['upload', source.path, '--name', 'file', ...flags])
    const { seconds: up } = await read()
    const down = await secondsOf(() =>
      bench.transfer(source, via, ['download', 'file', '-o', copy, ...flags]),
    )
    await Promise.all([rm(copy), remove(server, id)])
    return { up, down }
  }
  const following = async (): Promise<{ ratio: number }> => {
    const startedAt = performance.now()
    const uploading = secondsOf(() => bench.transfer(source, link, ['upload', source.path, '--name', 'live']))
    await server.until(
      async () => (await fetch(`${server.url}/files/live`, { method: 'HEAD' })).status === 409,
    )
    const { id } = await bench.transfer(source, link, ['download', 'live', '-o', copy])
    const ratio = (performance.now() - startedAt) / 1000 / (await uploading)
    await Promise.all([rm(copy), remove(server, id)])
    return { ratio }
  }
  const { one, four, limited, followed } = await bench.contest({
    one: both(link, []),
    four: both(link, ['--connections', '4']),
    limited: both(server, ['--limit-rate', String(rate)]),
    followed: following,
  })
  atLeast('4 connections against one, up, at 8 MiB/s each', one.up / four.up, 3)
  atLeast('4 connections against one, down', one.down / four.down, 3)
  atMost("A following download against the upload's own time", followed.ratio, 1.15)
  const error = (seconds: number): number => 100 * Math.abs(source.size / seconds / rate - 1)
  atMost(
    'Error of `--limit-rate`, the worse direction',
    Math.max(error(limited.up), error(limited.down)),
    10,
    '%',
  )
}
