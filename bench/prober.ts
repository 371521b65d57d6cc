/** Times a URL over and over, in a thread of its own so that the load's event loop is not what gets measured. */
import { setTimeout as sleep } from 'node:timers/promises'
import { parentPort, workerData } from 'node:worker_threads'
import { insist, secondsOf } from './measure.js'

/** In milliseconds. */
export interface Probe {
  at: number
  latency: number
}

const probe = async (): Promise<void> =>
  insist(await (await fetch(workerData)).text(), '{"status":"ok"}\n', 'The health')
const probes: Probe[] = []
let isStopped = false
parentPort?.once('message', () => {
  isStopped = true
})

await probe()
const startedAt = performance.now()
while (!isStopped) {
  probes.push({ at: performance.now() - startedAt, latency: 1000 * (await secondsOf(probe)) })
  await sleep(20)
}
// Only now, so that a probe that was kept waiting counts too.
parentPort?.postMessage(probes)
