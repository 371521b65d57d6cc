import { setTimeout as sleep } from 'node:timers/promises'
import type { Registry } from 'prom-client'
import type { Store } from '../../storage/store.js'
import type { TransferMonitor } from './transfers.js'

const STORE_TIMEOUT = 1000
const DIRECTIONS = ['upload', 'download'] as const

/** Counts by the values of their labels, none of which holds a space. */
class Tally {
  readonly #counts = new Map<string, number>()

  add(...labels: (string | number)[]): void {
    const key = labels.join(' ')
    this.#counts.set(key, (this.#counts.get(key) ?? 0) + 1)
  }

  get rows(): Row[] {
    return [...this.#counts].map(([key, count]) => [key.split(' '), count])
  }
}

type Row = [labels: string[], value: number]

/** What `/metrics` reports. No label holds a user's text. */
export class Metrics {
  /** By method, route and status. */
  readonly requests = new Tally()
  /** By event. */
  readonly files = new Tally()
  /** By type and outcome. */
  readonly hooks = new Tally()
  /** What the scrub has read, and when it last came to the end. */
  readonly scrub = { bytes: 0, endedAt: 0 }
  #registry: Promise<Registry> | undefined

  constructor(
    private readonly monitor: TransferMonitor,
    private readonly store: Store,
  ) {}

  async render(): Promise<{ type: string; text: string }> {
    // The library is slow to load, and samples the event loop from then on, so it waits for the first scrape.
    this.#registry ??= this.#register()
    const registry = await this.#registry
    return { type: registry.contentType, text: await registry.metrics() }
  }

  async #register(): Promise<Registry> {
    const { Counter, collectDefaultMetrics, Gauge, Registry } = await import('prom-client')
    const register = new Registry()
    const monitor = this.monitor
    const counter = (name: string, help: string, labelNames: string[], rows: () => Row[]): void => {
      new Counter({
        name,
        help,
        labelNames,
        registers: [register],
        collect(): void {
          this.reset()
          for (const [labels, count] of rows()) this.labels(...labels).inc(count)
        },
      })
    }
    counter('longhaul_files_total', 'Uploads that reached a stage.', ['event'], () => this.files.rows)
    counter(
      'longhaul_hook_deliveries_total',
      'Attempts to deliver a hook.',
      ['type', 'outcome'],
      () => this.hooks.rows,
    )
    counter(
      'longhaul_requests_total',
      'Requests answered.',
      ['method', 'route', 'status'],
      () => this.requests.rows,
    )
    counter(
      'longhaul_transferred_bytes_total',
      'Bytes of file content received and sent.',
      ['direction'],
      () => DIRECTIONS.map((direction) => [[direction], monitor.totals[direction]]),
    )
    new Gauge({
      name: 'longhaul_active_transfers',
      help: 'Requests that are moving file content now.',
      labelNames: ['direction'],
      registers: [register],
      collect(): void {
        for (const direction of DIRECTIONS) this.set({ direction }, monitor.count(direction))
      },
    })
    const gauge = (name: string, help: string, value: () => Promise<number>): void => {
      new Gauge({
        name,
        help,
        registers: [register],
        async collect(): Promise<void> {
          // A scrape is answered even while the store is away, or still building its index.
          const unknown = sleep(STORE_TIMEOUT, Number.NaN, { ref: false })
          this.set(await Promise.race([value().catch(() => Number.NaN), unknown]))
        },
      })
    }
    const store = this.store
    gauge(
      'longhaul_damaged_files',
      'Stored files that are known to be damaged.',
      async () => (await store.countDamaged()).files,
    )
    gauge(
      'longhaul_history_bytes',
      'The room that retired versions take.',
      async () => (await store.usage({ isRetired: true })).content,
    )
    gauge(
      'longhaul_scrub_ended_seconds',
      'When the scrub last read the last file, since 1970.',
      async () => this.scrub.endedAt / 1000,
    )
    counter('longhaul_scrubbed_bytes_total', 'Bytes that the scrub has read.', [], () => [
      [[], this.scrub.bytes],
    ])
    collectDefaultMetrics({ register })
    return register
  }
}
