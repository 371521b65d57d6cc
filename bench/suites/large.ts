/** What changes, and what must not, between 1 GiB and 10 GiB. */
import { rm } from 'node:fs/promises'
import { join } from 'node:path'
import { BIN } from '../../devtools/longhaul.js'
import type { FileRecord } from '../../protocol/record.js'
import { type Bench, GiB, remove, type Server, type Source } from '../context.js'
import { insist, peakMemory, secondsOf } from '../measure.js'
import { atMost, table } from '../report.js'

export async function scale(bench: Bench): Promise<void> {
  const copy = join(bench.folder, 'copy')
  const roundTrip = (source: Source) => async () => {
    const server = await bench.longhaul()
    let id = ''
    let upMemory = 0
    let downMemory = 0
    const up = await secondsOf(async () => {
      ;({ id, memory: upMemory } = await bench.transfer(source, server, ['upload', source.path]))
    })
    const down = await secondsOf(async () => {
      downMemory = (await bench.transfer(source, server, ['download', id, '-o', copy])).memory
    })
    const serverMemory = await peakMemory(server)
    await Promise.all([rm(copy), remove(server, id)])
    await server.stop()
    return { up, down, serverMemory, upMemory, downMemory }
  }
  const { small, large } = await bench.contest({
    small: roundTrip(await bench.source(GiB)),
    large: roundTrip(await bench.source(10 * GiB)),
  })
  const header = ['', 'Upload, s', 'Download, s', 'Server, MiB', '`upload`, MiB', '`download`, MiB']
  table('Time and peak memory by size', header, [
    ['1 GiB', ...Object.values(small)],
    ['10 GiB', ...Object.values(large)],
  ])
  const memories = ['serverMemory', 'upMemory', 'downMemory'] as const
  atMost('10 GiB against 1 GiB, upload time', large.up / small.up, 11)
  atMost('10 GiB against 1 GiB, download time', large.down / small.down, 11)
  atMost(
    '10 GiB against 1 GiB, the memory that grows most',
    Math.max(...memories.map((key) => large[key] / small[key])),
    1.1,
  )
  atMost(
    'Peak memory of server or command, either size',
    Math.max(...memories.flatMap((key) => [small[key], large[key]])),
    128,
    ' MiB',
  )
}

async function offsetOn(server: Server): Promise<number> {
  const { files } = (await (await fetch(`${server.url}/api/files`)).json()) as { files: FileRecord[] }
  return files[0]?.offset ?? 0
}

export async function resume(bench: Bench): Promise<void> {
  const source = await bench.source(10 * GiB)
  const { ours } = await bench.contest({
    ours: async () => {
      const before = await bench.longhaul()
      const client = bench.sandbox.daemon(process.execPath, [
        BIN,
        'upload',
        source.path,
        '--server',
        before.url,
      ])
      await client.until(async () => (await offsetOn(before)) >= 0.9 * source.size)
      await Promise.all([client.stop(), before.stop()])

      const startedAt = performance.now()
      const server = await bench.longhaul(before.dir, before.port)
      const offset = await offsetOn(server)
      const finishing = bench.transfer(source, server, ['upload', source.path])
      await server.until(async () => (await offsetOn(server)) > offset)
      const flowing = (performance.now() - startedAt) / 1000
      const { id, resumedFrom } = await finishing
      const verified = (performance.now() - startedAt) / 1000
      insist(resumedFrom, offset, 'The resumed offset')
      await remove(server, id)
      await server.stop()
      return { flowing, verified }
    },
  })
  table(
    'Resuming 10 GiB at 90%, from the restart of both ends',
    ['New bytes on disk, s', 'Verified, s'],
    [[ours.flowing, ours.verified]],
  )
  atMost('Resuming 10 GiB, until bytes flow', ours.flowing, 2, ' s')
}
