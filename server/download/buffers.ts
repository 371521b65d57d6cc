/** Reused buffers for downloads. They shrink as downloads multiply and stall, so that memory stays flat. */

import { KiB, MiB } from '../../protocol/wire.js'
import { Crowd } from '../fairness/crowd.js'
import type { Party } from '../fairness/party.js'

const BUDGET = 16 * MiB
const SMALLEST = 16 * KiB
/** Below this, the calls to read and write cost more than the copying. */
const EFFICIENT = 128 * KiB
const LARGEST = MiB
/** A download is quick once it has moved more than a socket holds, without a pause this long. */
const QUICK = { bytes: 8 * MiB, pause: 50 }
const MOST_IDLE = 8 * MiB

const idle = new Map<number, Buffer[]>()
let idleBytes = 0
let lentBytes = 0
const downloads = new Crowd()

/** One download's buffers: one on the socket, and one being read. */
export class Buffers {
  readonly #lent = new Set<Buffer>()
  readonly #leave: () => void
  #sincePause = 0
  #borrowedAt = 0

  constructor(private readonly party: Party) {
    this.#leave = downloads.enter(party)
  }

  /** Then the budget has no second buffer for each download. */
  get areScarce(): boolean {
    return 2 * downloads.sizeFor(this.party) * EFFICIENT > BUDGET && this.#sincePause < QUICK.bytes
  }

  /** It may be smaller than `wanted`. */
  borrow(wanted: number): Buffer {
    const now = performance.now()
    if (now - this.#borrowedAt > QUICK.pause) this.#sincePause = 0
    this.#borrowedAt = now
    const size = Math.max(SMALLEST, Math.min(LARGEST, this.#allowance(), 2 ** Math.ceil(Math.log2(wanted))))
    this.#sincePause += size
    const reused = idle.get(size)?.pop()
    if (reused) idleBytes -= size
    const buffer = reused ?? Buffer.allocUnsafeSlow(size)
    this.#lent.add(buffer)
    lentBytes += size
    return buffer
  }

  /** Only for a buffer that the socket has finished with. */
  giveBack(buffer: Buffer): void {
    if (!this.#lent.delete(buffer)) return
    lentBytes -= buffer.length
    if (idleBytes + buffer.length > MOST_IDLE) {
      // The sizes in demand have changed.
      idle.clear()
      idleBytes = 0
    }
    const buffers = idle.get(buffer.length) ?? []
    idle.set(buffer.length, buffers)
    buffers.push(buffer)
    idleBytes += buffer.length
  }

  /** What has not been given back may still be on a socket, and is left to the garbage collector. */
  close(): void {
    this.#leave()
    for (const buffer of this.#lent) lentBytes -= buffer.length
    this.#lent.clear()
  }

  /** Only a stalled download keeps its buffer for long, so others can have more than their share while memory lasts. */
  #allowance(): number {
    if (this.#sincePause >= QUICK.bytes && lentBytes < 3 * BUDGET) return LARGEST
    const share = 2 ** Math.floor(Math.log2(BUDGET / (2 * downloads.sizeFor(this.party))))
    return lentBytes < BUDGET ? Math.max(share, EFFICIENT) : share
  }
}
