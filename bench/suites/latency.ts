/** How long single operations keep a person waiting. */
import { createHash, randomBytes } from 'node:crypto'
import { request } from 'node:http'
import { forEachLimited } from '../../platform/concurrency.js'
import type { FilePage, FileRecord } from '../../protocol/record.js'
import { MiB, TUS_CONTENT_TYPE } from '../../protocol/wire.js'
import { DiskStore } from '../../storage/disk/disk-store.js'
import { newUpload } from '../../storage/upload.js'
import { type Bench, GiB, remove } from '../context.js'
import { createUpload, curlUpload, TUS } from '../curl.js'
import { insist, peakMemory, secondsOf } from '../measure.js'
import { atMost, table } from '../report.js'

const STORED_FILES = 100_000

async function filledDirectory(bench: Bench): Promise<{ dir: string; id: string }> {
  const dir = await bench.sandbox.folder(bench.folder)
  const store = await DiskStore.open(dir)
  const content = Buffer.from('x')
  const whole = { size: 1, offset: 1, sha256: createHash('sha256').update(content).digest('hex') }
  const ids = Array.from({ length: STORED_FILES }, () => randomBytes(16).toString('hex'))
  await forEachLimited(ids, 64, (id) =>
    store.create(
      newUpload(id, { ...whole, metadata: { filename: `photos/${id.slice(0, 2)}/${id.slice(2, 12)}.jpg` } }),
      [],
      content,
    ),
  )
  await store.close()
  return { dir, id: ids[0] as string }
}

export async function manyFiles(bench: Bench): Promise<void> {
  const { dir, id } = await filledDirectory(bench)
  const { ours } = await bench.contest({
    ours: async () => {
      const startedAt = performance.now()
      const server = await bench.longhaul(dir)
      insist(await (await fetch(`${server.url}/files/${id}`)).text(), 'x', 'The content')
      const serving = (performance.now() - startedAt) / 1000
      let cursor: string | null = ''
      const page = async (query: string): Promise<void> => {
        const answer = (await (await fetch(`${server.url}/api/files?${query}`)).json()) as FilePage
        insist(answer.files.length, 100, 'The length of a page')
        cursor = answer.cursor
      }
      await page('')
      const listing = (performance.now() - startedAt) / 1000
      let slowest = 0
      for (const query of [
        'order=newest',
        'prefix=photos/f',
        'search=ff/',
        'order=name',
        ...Array<string>(20).fill(''),
      ]) {
        slowest = Math.max(slowest, 1000 * (await secondsOf(() => page(query || `cursor=${cursor}`))))
      }
      const memory = await peakMemory(server)
      await server.stop('SIGTERM')
      return { serving, listing, slowest, memory }
    },
  })
  table(
    '100,000 stored files',
    ['First download, s from start', 'First list, s from start', 'Slowest later page, ms', 'Server, MiB'],
    [Object.values(ours)],
  )
  atMost('100,000 files, until serving', ours.serving, 2, ' s')
  atMost('100,000 files, a page of the list', ours.slowest, 50, ' ms')
}

export async function handovers(bench: Bench): Promise<void> {
  const source = await bench.source(GiB)
  const server = await bench.longhaul()
  const { takeover, join } = await bench.contest({
    takeover: async () => {
      const id = await createUpload(server, { 'upload-length': String(GiB) })
      const headers = { ...TUS, 'upload-offset': 0, 'content-type': TUS_CONTENT_TYPE, 'content-length': GiB }
      const dead = request(`${server.url}/files/${id}`, { method: 'PATCH', headers }).on('error', () => {})
      dead.write(Buffer.alloc(40 * MiB))
      await server.until(
        async () => ((await (await fetch(`${server.url}/api/files/${id}`)).json()) as FileRecord).offset > 0,
      )
      const seconds = await secondsOf(async () =>
        insist(
          (await fetch(`${server.url}/files/${id}`, { method: 'HEAD', headers: TUS })).status,
          200,
          'The status of HEAD',
        ),
      )
      dead.destroy()
      return { seconds }
    },
    join: async () => {
      const part = (): Promise<string> => curlUpload(server, source, { 'upload-concat': 'partial' })
      const concat = `final;${await part()} ${await part()}`
      let id = ''
      const seconds = await secondsOf(async () => {
        id = await createUpload(server, { 'upload-concat': concat })
      })
      await remove(server, id)
      return { seconds }
    },
  })
  atMost('Taking over from a dead request', 1000 * takeover.seconds, 250, ' ms')
  atMost('Joining two parts of 1 GiB', 1000 * join.seconds, 1000, ' ms')
}
