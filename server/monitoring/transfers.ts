import { randomUUID } from 'node:crypto'
import type { ActiveTransfer, Store } from '../../storage/store.js'

export const TICK = 1000

export interface Tracker {
  /** `bytes` more have crossed the socket, which brings the transfer to `position`. */
  moved(bytes: number, position: number): void
  end(): void
}

interface Running extends Omit<ActiveTransfer, 'key' | 'bytesPerSecond'> {
  key?: string
  sinceTick: number
  requests: number
}

/** Counts the bytes that move, and keeps track of the transfers under way on every server. */
export class TransferMonitor {
  readonly totals = { upload: 0, download: 0 }
  readonly rates = { upload: 0, download: 0 }
  readonly #running = new Map<unknown, Running>()
  readonly #announced = new Map<string, { transfer: ActiveTransfer; at: number }>()
  readonly #timer = setInterval(() => this.#tick(), TICK).unref()
  #lastTick = { at: Date.now(), upload: 0, download: 0 }

  constructor(private readonly store: Store) {
    store.watchTransfers((transfers) => {
      for (const transfer of transfers) this.#announced.set(transfer.key, { transfer, at: Date.now() })
    })
  }

  /** Requests with the same `pool` count as one transfer. */
  track(id: string, direction: ActiveTransfer['direction'], position: number, pool: unknown = {}): Tracker {
    const running = this.#running.get(pool) ?? { id, direction, position, sinceTick: 0, requests: 0 }
    this.#running.set(pool, running)
    running.requests++
    return {
      moved: (bytes, reached) => {
        this.totals[direction] += bytes
        running.sinceTick += bytes
        running.position = reached
      },
      end: () => {
        if (--running.requests === 0) this.#running.delete(pool)
      },
    }
  }

  count(direction: ActiveTransfer['direction']): number {
    return [...this.#running.values()].filter((running) => running.direction === direction).length
  }

  everywhere(): ActiveTransfer[] {
    this.#forgetEnded()
    return Array.from(this.#announced.values(), ({ transfer }) => transfer)
  }

  close(): void {
    clearInterval(this.#timer)
  }

  #tick(): void {
    const now = Date.now()
    const perSecond = (bytes: number): number =>
      Math.round((bytes * 1000) / Math.max(1, now - this.#lastTick.at))
    for (const direction of ['upload', 'download'] as const) {
      this.rates[direction] = perSecond(this.totals[direction] - this.#lastTick[direction])
    }
    const transfers = Array.from(this.#running.values(), (running): ActiveTransfer => {
      running.key ??= randomUUID().slice(0, 13)
      const { key, id, direction, position, sinceTick } = running
      running.sinceTick = 0
      return { key, id, direction, position, bytesPerSecond: perSecond(sinceTick) }
    })
    this.#lastTick = { at: now, ...this.totals }
    this.#forgetEnded()
    if (transfers.length > 0) this.store.announce(transfers)
  }

  #forgetEnded(): void {
    for (const [key, { at }] of this.#announced) if (Date.now() - at > 1.5 * TICK) this.#announced.delete(key)
  }
}
