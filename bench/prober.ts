/** Times a URL over and over, in a thread of its own so that the load's event loop is not what gets measured. */
import { setTimeout as sleep } from 'node:timers/promises'
import { parentPort, workerData } from 'node:worker_threads'
import { insist, secondsOf } from './measure.js'

const probe = async (): Promise<void> =>
  insist(await (await fetch(workerData)).text(), '{"status":"ok"}\n', 'The health')
const latencies: number[] = []
let isStopped = false
parentPort?.once('message', () => {
  isStopped = true
})

await probe()
while (!isStopped) {
  latencies.push(1000 * (await secondsOf(probe)))
  await sleep(20)
}
// Only now, so that a probe that was kept waiting counts too.
parentPort?.postMessage(latencies)
