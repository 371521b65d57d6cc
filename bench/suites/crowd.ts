/** Thousands of slow transfers at once. */
import { createHash } from 'node:crypto'
import { once } from 'node:events'
import { readFile } from 'node:fs/promises'
import { get, type IncomingMessage, request } from 'node:http'
import { setTimeout as sleep } from 'node:timers/promises'
import { Worker } from 'node:worker_threads'
import { KiB, MiB, TUS_CONTENT_TYPE } from '../../protocol/wire.js'
import type { Bench, Server } from '../context.js'
import { awaitVerified, createUpload, curlUpload, TUS } from '../curl.js'
import { beside, insist, peakMemory, quantile, stopwatch } from '../measure.js'
import type { Probe } from '../prober.js'
import { atMost, table } from '../report.js'

const SECONDS = 24
/** Too large for the sockets' buffers to swallow. */
const DOWNLOAD_SIZE = 16 * MiB
/** A download reads this much slowly, and the rest at once when the slow time is over. */
const SLOW_PART = 1.5 * MiB
const UPLOAD_SIZE = 1.5 * MiB
const PIECE = 16 * KiB

/** Waits until `share` of a transfer is due. */
function pacer(): (share: number) => Promise<unknown> {
  const startedAt = performance.now()
  return (share) => sleep(Math.max(0, startedAt + 1000 * SECONDS * share - performance.now()))
}

async function slowUpload(server: Server, content: Buffer): Promise<void> {
  const id = await createUpload(server, { 'upload-length': String(content.length) })
  const headers = {
    ...TUS,
    'upload-offset': 0,
    'content-type': TUS_CONTENT_TYPE,
    'content-length': content.length,
  }
  const sending = request(`${server.url}/files/${id}`, { method: 'PATCH', headers, agent: false })
  const answer = once(sending, 'response')
  const due = pacer()
  const hash = createHash('sha256')
  for (let start = 0; start < content.length; start += PIECE) {
    await due(start / content.length)
    hash.update(content.subarray(start, start + PIECE))
    sending.write(content.subarray(start, start + PIECE))
  }
  sending.end()
  insist(((await answer)[0] as IncomingMessage).resume().statusCode, 204, 'The status of a PATCH')
  await awaitVerified(server, id, hash.digest('hex'))
}

async function slowDownload(url: string, content: Buffer): Promise<void> {
  const [response] = await once(get(url, { agent: false }), 'response')
  const due = pacer()
  let position = 0
  for await (const chunk of response as AsyncIterable<Buffer>) {
    insist(
      chunk.equals(content.subarray(position, position + chunk.length)),
      true,
      'Whether a download is identical',
    )
    position += chunk.length
    if (position < SLOW_PART) await due(position / SLOW_PART)
  }
  insist(position, content.length, 'The length')
}

/** The most transfers that the server counts at one time, until `end`. */
async function mostOpen(server: Server, end: Promise<unknown>): Promise<number> {
  let most = 0
  while (await Promise.race([end.then(() => false), sleep(2000, true)])) {
    const metrics = await (await fetch(`${server.url}/metrics`)).text()
    const counts = [...metrics.matchAll(/^longhaul_active_transfers.* (\d+)$/gm)]
    most = Math.max(
      most,
      counts.reduce((sum, [, count]) => sum + Number(count), 0),
    )
  }
  return most
}

export const crowd = (bench: Bench): Promise<void> => withCrowd(bench, 1000, { memory: 256, p99: 50 })
export const largeCrowd = (bench: Bench): Promise<void> => withCrowd(bench, 5000, { memory: 512, p99: 100 })

async function withCrowd(bench: Bench, count: number, most: { memory: number; p99: number }): Promise<void> {
  const eachWay = count / 2
  const shown = count.toLocaleString('en')
  const source = await bench.source(DOWNLOAD_SIZE)
  const content = await readFile(source.path)
  const { ours } = await bench.contest({
    ours: async () => {
      const server = await bench.longhaul(undefined, undefined, ['--max-connections', String(2 * count)])
      const url = `${server.url}/files/${await curlUpload(server, source)}`
      const prober = new Worker(beside('prober.js'), { workerData: `${server.url}/healthz` })
      const read = await stopwatch()
      // They arrive over two seconds.
      const arrivals = Array.from({ length: eachWay }, (_, index) => sleep((2000 * index) / eachWay, index))
      const uploads = Promise.all(
        arrivals.map(async (arrival) => {
          const index = await arrival
          await slowUpload(server, content.subarray(index, index + UPLOAD_SIZE))
        }),
      )
      const downloads = Promise.all(arrivals.map((arrival) => arrival.then(() => slowDownload(url, content))))
      const uploaded = uploads.then(read)
      const probing = uploads.then(() => {
        prober.postMessage('stop')
        return once(prober, 'message')
      })
      const [[probes], open] = await Promise.all([probing, mostOpen(server, uploads), downloads])
      // A machine that cannot keep up stretches the run, and its quieter stretches must not hide the rush.
      const latencies = (until: number): number[] =>
        (probes as Probe[]).filter(({ at }) => at < until).map(({ latency }) => latency)
      const rush = latencies(1000 * (SECONDS - 1))
      const all = latencies(Number.POSITIVE_INFINITY)
      const memory = await peakMemory(server)
      await Promise.all([server.stop(), prober.terminate()])
      return {
        open,
        seconds: (await uploaded).seconds,
        memory,
        p50: quantile(all, 0.5),
        p99: quantile(all, 0.99),
        rush: quantile(rush, 0.99),
      }
    },
  })
  table(
    `${shown} slow transfers, half of them each way, all identical`,
    [
      'Most open at once',
      'Uploads verified, s',
      'Server, MiB',
      '`/healthz` p50, ms',
      'p99, ms',
      'p99 in the first 23 s, ms',
    ],
    [Object.values(ours)],
  )
  atMost(`Server memory under ${shown} transfers`, ours.memory, most.memory, ' MiB')
  atMost(`\`/healthz\` p99 under ${shown} transfers`, Math.max(ours.p99, ours.rush), most.p99, ' ms')
}
