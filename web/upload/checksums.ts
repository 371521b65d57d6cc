/** The page's side of the workers that read and hash. */

import { markHandled, onAbort, Wakeup } from '../../platform/concurrency.js'
import { BLOCK_SIZE, blockStart } from '../../protocol/wire.js'
import type { Order, Report } from '../checksum-worker.js'
import { mapYielding } from './yielding.js'

const WORKERS = 3
const JOINED_AT_ONCE = 50

interface SmallRead {
  content: Uint8Array
  sha256: string
}

export class Unreadable extends Error {
  constructor() {
    super('It cannot be read. It may have changed or moved since it was chosen: choose it again.')
  }
}

let pool: { worker: Worker; orders: number; failure: Promise<never> }[] | undefined

/** To be called early: once the network is gone, it is too late to load a worker's script. */
export function prepareChecksums(): NonNullable<typeof pool> {
  pool ??= Array.from({ length: WORKERS }, () => {
    const worker = new Worker(new URL('checksum-worker.js', import.meta.url), { type: 'module' })
    const failure = new Promise<never>((_, reject) => {
      worker.onerror = (): void => reject(new Error('Part of this page did not load. Reload it.'))
    })
    return { worker, orders: 0, failure: markHandled(failure) }
  })
  return pool
}

async function give(order: Order, signal: AbortSignal, onSums?: (sums: number[]) => void): Promise<Report> {
  const idlest = prepareChecksums().reduce((a, b) => (b.orders < a.orders ? b : a))
  const { port1, port2 } = new MessageChannel()
  let unlink = (): void => {}
  idlest.orders++
  try {
    return await new Promise<Report>((resolve, reject) => {
      idlest.worker.postMessage(order, [port2])
      idlest.failure.catch(reject)
      unlink = onAbort(signal, () => reject(signal.reason))
      port1.onmessage = ({ data }: MessageEvent<Report>): void => {
        if (data.sums) onSums?.(data.sums)
        else if (data.read || data.sha256 !== undefined) resolve(data)
        else reject(new Unreadable())
      }
    })
  } finally {
    idlest.orders--
    unlink()
    port1.postMessage('stop')
    port1.close()
  }
}

/** Undefined stands for one that cannot be read. */
export async function readSmall(blobs: Blob[], signal: AbortSignal): Promise<(SmallRead | undefined)[]> {
  const reads = await readJoined(blobs, signal)
  // A joined blob does not open its empty parts, and one of them may have been written since.
  for (const [index, blob] of blobs.entries())
    if (
      blob instanceof File &&
      blob.size === 0 &&
      (await blob.arrayBuffer().catch(() => undefined))?.byteLength !== 0
    )
      reads[index] = undefined
  return reads
}

/** A browser takes far longer to hand over and open each by itself. Only if one fails are they tried in halves. */
async function readJoined(blobs: Blob[], signal: AbortSignal): Promise<(SmallRead | undefined)[]> {
  const sizes = blobs.map(({ size }) => size)
  try {
    const { content, sha256s } = (await give({ kind: 'read', blob: await joined(blobs), sizes }, signal))
      .read as Required<Report>['read']
    let end = 0
    return sizes.map((size, index) => {
      end += size
      return { content: new Uint8Array(content, end - size, size), sha256: sha256s[index] as string }
    })
  } catch (error) {
    if (!(error instanceof Unreadable)) throw error
    if (blobs.length === 1) return [undefined]
    const half = blobs.length >> 1
    return [
      ...(await readJoined(blobs.slice(0, half), signal)),
      ...(await readJoined(blobs.slice(half), signal)),
    ]
  }
}

async function joined(blobs: Blob[]): Promise<Blob> {
  const starts = Array.from(
    { length: Math.ceil(blobs.length / JOINED_AT_ONCE) },
    (_, index) => index * JOINED_AT_ONCE,
  )
  return new Blob(await mapYielding(starts, (start) => new Blob(blobs.slice(start, start + JOINED_AT_ONCE))))
}

/** For each block that `start` to `end` touches, its CRC-32 from the block's own start. */
export async function blockSums(
  file: Blob,
  start: number,
  end: number,
  signal: AbortSignal,
): Promise<number[]> {
  const sums: number[] = []
  await give({ kind: 'sums', blob: file.slice(blockStart(start), end) }, signal, (more) => sums.push(...more))
  return sums
}

/** One reading of a whole file, which gives both its blocks' checksums and its SHA-256. */
export class Scan {
  readonly sums: number[] = []
  readonly #size: number
  readonly #stop = new AbortController()
  readonly #moved = new Wakeup()
  #outcome: { sha256?: string; error?: unknown } | undefined

  constructor(file: Blob) {
    this.#size = file.size
    const onSums = (sums: number[]): void => {
      this.sums.push(...sums)
      this.#moved.wake()
    }
    void give({ kind: 'scan', blob: file }, this.#stop.signal, onSums)
      .catch((error: unknown) => ({ error }))
      .then((outcome) => {
        this.#outcome = outcome
        this.#moved.wake()
      })
  }

  get position(): number {
    return Math.min(this.#size, this.sums.length * BLOCK_SIZE)
  }

  async reach(position: number, signal: AbortSignal): Promise<void> {
    while (this.position < position && !this.#outcome && !signal.aborted) await this.#moved.wait(signal)
    signal.throwIfAborted()
    if (this.#outcome?.error) throw this.#outcome.error
  }

  async sha256(signal: AbortSignal): Promise<string> {
    await this.reach(Number.POSITIVE_INFINITY, signal)
    return this.#outcome?.sha256 as string
  }

  stop(): void {
    this.#stop.abort()
  }
}
