/** The heaviest request of each kind that the limits allow, one at a time, and how long `/healthz` waits meanwhile. */
import { once } from 'node:events'
import { setTimeout as sleep } from 'node:timers/promises'
import { Worker } from 'node:worker_threads'
import { forEachLimited, markHandled } from '../../platform/concurrency.js'
import type { LinkRecord } from '../../protocol/record.js'
import { KiB, LIMITS, MiB, TUS_CONTENT_TYPE } from '../../protocol/wire.js'
import { type Bench, noise } from '../context.js'
import { TUS } from '../curl.js'
import { beside, secondsOf } from '../measure.js'
import type { Probe } from '../prober.js'
import { atMost, table } from '../report.js'
import { ask, numbered, OPERATOR_TOKEN, sendBatch } from '../requests.js'
import { flatFolder } from './team.js'

const NOTHING = Buffer.alloc(0)
const FULL = LIMITS.batchFiles
/** Nearly the longest name: with the most folders, and of signs that JSON must escape. */
const DEEP = 'a/'.repeat(2000)
const ESCAPED = '\u0001'.repeat(4000)

export async function heavyRequests(bench: Bench): Promise<void> {
  const options = ['--token', OPERATOR_TOKEN, '--publish', await flatFolder(bench)]
  const { url } = await bench.longhaul(undefined, undefined, options)
  const call = <T>(
    method: string,
    path: string,
    body?: object,
    headers?: Record<string, string>,
  ): Promise<T> => ask(method, path.startsWith('http') ? path : url + path, OPERATOR_TOKEN, body, headers)
  const batch = (
    prefix: string,
    content: (index: number) => Buffer,
    metadata = {},
    root = url,
  ): Promise<string[]> =>
    sendBatch(
      root,
      OPERATOR_TOKEN,
      numbered(
        Math.min(FULL, Math.floor(LIMITS.batchBytes / (JSON.stringify([metadata, prefix]).length + 200))),
        (index) => [`${prefix}${index}`, content(index)],
      ),
      metadata,
    )
  const rows: [string, number, number][] = []
  async function measure<T>(what: string, request: () => Promise<T>): Promise<T> {
    await bench.flush()
    const prober = new Worker(beside('prober.js'), { workerData: `${url}/healthz` })
    const probing = markHandled(once(prober, 'message'))
    await sleep(500)
    let result: T | undefined
    const seconds = await secondsOf(async () => {
      result = await request()
    })
    prober.postMessage('stop')
    const [probes] = (await probing) as [Probe[]]
    await prober.terminate()
    rows.push([what, seconds, Math.max(...probes.map(({ latency }) => latency))])
    return result as T
  }

  const full = await measure('A batch of 1,000 files and 8 MiB', () =>
    batch('full/', (index) => noise(8100, `${index}`)),
  )
  await measure('One whose files each have 32 KiB of metadata', () =>
    batch('described/', () => NOTHING, { note: 'x'.repeat(23 * KiB) }),
  )
  await measure('One whose files each have 2,000 keys of metadata', () =>
    batch('keyed/', () => NOTHING, Object.fromEntries(numbered(2000, (index) => [`k${index}`, 'x']))),
  )
  const invitation = await call<LinkRecord>('POST', '/api/invites')
  await measure('One through an invitation, with names 2,000 folders deep', () =>
    batch(`deep/${DEEP}`, () => NOTHING, {}, invitation.url),
  )
  for (let count = 0; count < 15; count++) await batch(`long/${ESCAPED}${count} `, () => NOTHING)
  for (let count = 0; count < 60; count++) await batch(`many/${count} `, () => NOTHING)
  await measure('Reading a full batch, compressed', () =>
    call('POST', '/api/batches/read', { ids: full }, { 'longhaul-pack': 'on' }),
  )
  await measure('Verifying one', () => call('POST', '/api/batches/verify', { ids: full }))
  await measure('A page of records with the most metadata', () =>
    call('GET', '/api/files?prefix=keyed/&limit=1000'),
  )
  await measure('A page of a folder of those', () => call('GET', '/api/folder?prefix=keyed/&limit=200'))
  await measure('A page of the tree with the longest names', () => call('GET', '/api/tree?prefix=long/'))
  await measure('A search that finds nothing', () => call('GET', `/api/files?search=${DEEP.slice(0, 2000)}b`))
  await measure('A folder of 60,000 stored files, by date', () =>
    call('GET', '/api/folder?prefix=many/&order=newest'),
  )
  await measure('A published one, by size', () => call('GET', '/api/folder?prefix=flat/&order=largest'))
  const share = await measure('Sharing 60,000 files', () =>
    call<LinkRecord>('POST', '/api/shares', { folders: ['many/'] }),
  )
  await measure('Their ZIP', () => call('GET', `${share.url}/zip`))
  const deep = await measure('Sharing the deepest and the longest names', () =>
    call<LinkRecord>('POST', '/api/shares', { folders: ['deep/', 'long/'] }),
  )
  await measure('Selecting among them', () =>
    call('POST', `${deep.url}/api/selections`, { paths: numbered(FULL, String) }),
  )
  await measure('Their ZIP', () => call('GET', `${deep.url}/zip`))

  const large = await call<{ id: string }>('PUT', '/files/large', noise(512 * MiB, 'large'))
  const range = `bytes=${numbered(LIMITS.ranges, (index) => `${index * 2 * MiB}-${index * 2 * MiB + MiB}`)}`
  await measure('256 ranges', () => call('GET', `/files/${large.id}`, undefined, { range }))
  for (const grain of [KiB, 4 * MiB])
    await measure(`A page of chunks at a grain of ${grain / KiB} KiB`, () =>
      call('GET', `/api/files/${large.id}/chunks?grain=${grain}`),
    )
  await measure('Verifying 512 MiB', () => call('POST', `/api/files/${large.id}/verify`))
  const parts: string[] = []
  await forEachLimited(Array(LIMITS.parts).keys(), 8, async (index) => {
    const headers = {
      ...TUS,
      'upload-concat': 'partial',
      'upload-length': '1',
      'content-type': TUS_CONTENT_TYPE,
    }
    parts[index] = await call('POST', '/files', Buffer.from('x'), headers)
  })
  await measure('Joining 1,000 parts', () =>
    call('POST', '/files', undefined, { ...TUS, 'upload-concat': `final;${parts.join(' ')}` }),
  )
  const form = new FormData()
  for (let index = 0; index < 99; index++) form.append(`field${index}`, 'x'.repeat(200))
  for (let index = 0; index < 100; index++)
    form.append('file', new Blob([noise(KiB, `${index}`)]), `form ${index}`)
  await measure('A form of 100 files', () => call('POST', '/files', form))
  await measure('Deleting 1,000 files', () => call('POST', '/api/deletions', { ids: full }))

  table('The heaviest requests; one run', ['', 'Takes, s', 'Slowest `/healthz` meanwhile, ms'], rows)
  atMost('`/healthz` during any one request', Math.max(...rows.map(([, , latency]) => latency)), 250, ' ms')
}
