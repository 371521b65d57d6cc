import { RunningHash } from '../../integrity/running-hash.js'
import { markHandled } from '../../platform/concurrency.js'
import { KiB, MiB } from '../../protocol/wire.js'
import type { Commit, Writer } from '../store.js'
import type { Bucket } from './bucket.js'
import { BufferPool } from './buffer-pool.js'
import { type ClusterUpload, newSegmentKey, type Segment } from './keys.js'

/** Segments end at multiples of this, so that on a fast link each is one part of the finished object. */
export const SEGMENT_SIZE: number = 8 * MiB
const PUTS_AT_ONCE = 4
const PAGE_SIZE = 64 * KiB

/** All the memory that uploads may use between the socket and the bucket, however slow that is. */
const PAGES = (48 * MiB) / PAGE_SIZE
const pool = new BufferPool(PAGE_SIZE, PAGES, () => ClusterWriter.relieveShortage())
const writers = new Set<ClusterWriter>()
let pagesBeingSent = 0

interface Sealed {
  start: number
  end: number
  key: string
  stored: Promise<void>
  isClaimed?: true
}

export interface Destination {
  bucket: Bucket
  /** Takes in every byte that is sent to the bucket. */
  hash: RunningHash | undefined
  /** Makes the segments part of the upload, or throws if the lease is lost. */
  record(progress: Commit, segments: Segment[]): Promise<void>
  onClose(): void
}

/**
 * Appends to one upload as a row of small objects. The parts of a multipart upload would not do: they
 * cannot be short, cannot be read before the end, and can be overwritten by a node that has lost its lease.
 */
export class ClusterWriter implements Writer {
  readonly #stem: string
  readonly #destination: Destination
  /** Sent or being sent, and not wholly committed. */
  #sealed: Sealed[] = []
  /** The bytes from `#gatheredFrom` to `#written`. */
  readonly #pages: Buffer[] = []
  #gatheredFrom: number
  #written: number

  constructor({ stem, offset }: ClusterUpload, destination: Destination) {
    this.#stem = stem
    this.#destination = destination
    this.#gatheredFrom = this.#written = offset
    writers.add(this)
  }

  /** A timed commit makes an object, so the interval stretches to keep them to about 50 a second. */
  get cadence(): Writer['cadence'] {
    return { bytes: SEGMENT_SIZE, interval: Math.max(1000, writers.size * 20) }
  }

  async write(chunks: Buffer[]): Promise<void> {
    for (const chunk of chunks) {
      for (let done = 0; done < chunk.length; ) {
        if (this.#gathered === this.#pages.length * PAGE_SIZE) {
          const page = pool.borrow()
          this.#pages.push(page instanceof Promise ? await page : page)
        }
        const room = SEGMENT_SIZE - (this.#written % SEGMENT_SIZE)
        const at = this.#gathered % PAGE_SIZE
        const copied = chunk.copy(this.#pages.at(-1) as Buffer, at, done, Math.min(chunk.length, done + room))
        done += copied
        this.#written += copied
        if (copied < room) continue
        this.#seal(this.#written)
        await this.#sealed.at(-PUTS_AT_ONCE)?.stored
      }
    }
    ClusterWriter.relieveShortage()
  }

  async commit(progress: Commit): Promise<void> {
    const { offset } = progress
    this.#seal(offset)
    const covered = this.#sealed.filter(({ start }) => start < offset)
    // Every one must have arrived: a good segment after a failed one is of no use.
    for (const { stored } of covered) await stored
    const segments = covered.map(({ start, end, key }) => ({
      start,
      length: Math.min(end, offset) - start,
      key,
      objectSize: end - start,
    }))
    // Even if recording them seems to fail, it may have taken effect.
    for (const segment of covered) segment.isClaimed = true
    await this.#destination.record(progress, segments)
    this.#sealed = this.#sealed.filter(({ end }) => end > offset)
  }

  /** Keeps half of the memory on its way out. The fullest writers go first, so that objects stay large. */
  static relieveShortage(): void {
    while (pool.isShort && pagesBeingSent < PAGES / 2) {
      let fullest: ClusterWriter | undefined
      for (const writer of writers) if (writer.#gathered > (fullest ? fullest.#gathered : 0)) fullest = writer
      if (!fullest) return
      fullest.#seal(fullest.#written)
    }
  }

  get #gathered(): number {
    return this.#written - this.#gatheredFrom
  }

  async close(): Promise<void> {
    writers.delete(this)
    // Refused bytes count against no quota, so they must not stay. What is missed here goes with the upload.
    const drop = async ({ key, stored }: Sealed): Promise<void> => {
      await stored.finally(() => this.#destination.bucket.purge(key))
    }
    for (const segment of this.#sealed) if (!segment.isClaimed) drop(segment).catch(() => {})
    for (const page of this.#pages.splice(0)) pool.giveBack(page)
    this.#destination.onClose()
  }

  /** Starts to store the gathered pages that hold bytes before `offset`. */
  #seal(offset: number): void {
    const start = this.#gatheredFrom
    if (offset <= start) return
    // A page need not end on a block boundary, so the bytes past `offset` come along to its end.
    const pages = this.#pages.splice(0, Math.ceil((offset - start) / PAGE_SIZE))
    const end = Math.min(this.#written, start + pages.length * PAGE_SIZE)
    const key = newSegmentKey(this.#stem, start)
    const chunks = pages.map((page, index) => page.subarray(0, end - start - index * PAGE_SIZE))
    pagesBeingSent += pages.length
    const stored = this.#put(key, chunks).finally(() => {
      pagesBeingSent -= pages.length
      for (const page of pages) pool.giveBack(page)
      ClusterWriter.relieveShortage()
    })
    this.#gatheredFrom = end
    this.#sealed.push({ start, end, key, stored: markHandled(stored) })
  }

  async #put(key: string, chunks: Buffer[]): Promise<void> {
    const { bucket, hash } = this.#destination
    const own = new RunningHash()
    void own.add(chunks)
    const sha256 = own.end()
    const hashed = hash?.add(chunks)
    try {
      await bucket.put(key, chunks, await sha256)
    } finally {
      await hashed
    }
  }
}
