import { Counter, collectDefaultMetrics, Gauge, Registry } from 'prom-client'
import type { TransferMonitor } from './transfers.js'

const DIRECTIONS = ['upload', 'download'] as const

/** What `/metrics` reports. No label holds a user's text. */
export class Metrics {
  readonly #registry = new Registry()
  readonly #requests = new Map<string, number>()
  readonly files = this.#counter('longhaul_files_total', 'Uploads that reached a stage.', ['event'])
  readonly hooks = this.#counter('longhaul_hook_deliveries_total', 'Attempts to deliver a hook.', [
    'type',
    'outcome',
  ])
  #hasProcessMetrics = false

  constructor(monitor: TransferMonitor) {
    const registers = [this.#registry]
    const requests = this.#requests
    new Counter({
      name: 'longhaul_requests_total',
      help: 'Requests answered.',
      labelNames: ['method', 'route', 'status'],
      registers,
      collect(): void {
        this.reset()
        for (const [labels, count] of requests) this.labels(...labels.split(' ')).inc(count)
      },
    })
    new Counter({
      name: 'longhaul_transferred_bytes_total',
      help: 'Bytes of file content received and sent.',
      labelNames: ['direction'],
      registers,
      collect(): void {
        this.reset()
        for (const direction of DIRECTIONS) this.inc({ direction }, monitor.totals[direction])
      },
    })
    new Gauge({
      name: 'longhaul_active_transfers',
      help: 'Requests that are moving file content now.',
      labelNames: ['direction'],
      registers,
      collect(): void {
        for (const direction of DIRECTIONS) this.set({ direction }, monitor.count(direction))
      },
    })
  }

  countRequest(method: string, route: string, status: number): void {
    const labels = `${method} ${route} ${status}`
    this.#requests.set(labels, (this.#requests.get(labels) ?? 0) + 1)
  }

  async render(): Promise<{ type: string; text: string }> {
    // These sample the event loop for as long as the process lives, so they start at the first scrape.
    if (!this.#hasProcessMetrics) collectDefaultMetrics({ register: this.#registry })
    this.#hasProcessMetrics = true
    return { type: this.#registry.contentType, text: await this.#registry.metrics() }
  }

  #counter(name: string, help: string, labelNames: string[]): Counter {
    return new Counter({ name, help, labelNames, registers: [this.#registry] })
  }
}
