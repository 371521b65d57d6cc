import type { FileHandle } from 'node:fs/promises'
import { markHandled } from '../platform/concurrency.js'
import { writeFully } from '../platform/durable.js'
import { extentsIn, writeSparse } from '../platform/sparse.js'
import { type DirectFile, openDirect } from '../platform/tuning/direct-io.js'
import { MiB, type Span } from '../protocol/wire.js'
import type { Follower } from './follower.js'

/** In bytes a millisecond: about 100 MiB a second. */
const FAST = 100 * 1024
/** How much shows that a flow is fast, and how much that it has slowed. */
const SAMPLE = { cached: 4 * MiB, direct: 64 * MiB }
const STEP = 4 * MiB
/** Once the hash has held up this many steps in a row, the flow goes through the page cache for `RESPITE` bytes. */
const MOST_HELD_UP = 4
const RESPITE = 1024 * MiB

interface AppendTarget {
  path: string
  file: FileHandle
  /** Without one, every write goes through the page cache, where a later pass will find it. */
  follower?: Follower
  /** Somebody waits for the bytes to be on disk, and not for their hash, so a slow hash is left behind. */
  mayOutrunHash?: boolean
  /** Throws if the file is no longer ours to write. */
  confirm?(): Promise<void>
  /** Makes the file at least this long, after a hole. Without it, zeros are written like any other bytes. */
  grow?(length: number): Promise<void>
  /** Hears of each span once it is in the file. */
  onWritten?(span: Span): void
}

/**
 * Writes a flow of bytes into a file. A fast flow is gathered in a ring of memory, from which it is both
 * written past the page cache and hashed. Either way, nothing is durable until the caller flushes the file.
 */
export class Appender {
  readonly #target: AppendTarget
  #direct: DirectFile | undefined
  #accepted: number
  /** Bytes from here to `#accepted` are only in the ring. */
  #dispatched: number
  /** The spans of the ring that are being written and hashed, oldest first. */
  readonly #busy: { start: number; hashed?: Promise<void>; written: Promise<void> }[] = []
  /** Writes run in order, and after a failure none runs. */
  #writing: Promise<void> = Promise.resolve()
  #sample: { position: number; at: number }
  #heldUp = 0
  #cachedUntil = 0

  constructor(target: AppendTarget, position: number) {
    this.#target = target
    this.#accepted = this.#dispatched = position
    this.#sample = { position, at: performance.now() }
  }

  /** One call at a time. The chunks are the caller's again once it returns. */
  async write(chunks: readonly Buffer[]): Promise<void> {
    await this.#chooseWay()
    if (this.#direct) {
      for (const chunk of chunks) await this.#gather(this.#direct.memory, chunk)
      return
    }
    const start = this.#accepted
    for (const chunk of chunks) this.#accepted += chunk.length
    const end = this.#accepted
    this.#dispatched = end
    await this.#target.confirm?.()
    await this.#writeOrSkip(chunks, start, end)
    if (end > start) this.#target.onWritten?.({ start, end })
  }

  /** Waits until the bytes before `position`, which `write` has accepted, are in the file. */
  settle(position: number): Promise<void> {
    if (position > this.#dispatched) this.#dispatch()
    return this.#writing
  }

  /** Writes what is left, and throws if any write has failed. */
  async close(): Promise<void> {
    const direct = this.#direct
    if (direct) {
      this.#dispatch()
      await Promise.allSettled([this.#writing, ...this.#busy.splice(0).map(({ hashed }) => hashed)])
      this.#direct = undefined
      await direct.close()
    }
    await this.#writing
  }

  async #writeOrSkip(chunks: readonly Buffer[], start: number, end: number): Promise<void> {
    const { file, grow } = this.#target
    if (!grow) await writeFully(file, chunks, start)
    else if (await writeSparse(file, chunks, start)) await grow(end)
  }

  async #chooseWay(): Promise<void> {
    const { path, follower, mayOutrunHash } = this.#target
    if (mayOutrunHash && this.#heldUp >= MOST_HELD_UP) {
      this.#heldUp = 0
      this.#cachedUntil = this.#accepted + RESPITE
      await this.close()
    }
    if (this.#accepted < this.#cachedUntil) return
    const length = this.#accepted - this.#sample.position
    const elapsed = performance.now() - this.#sample.at
    const size = this.#direct ? SAMPLE.direct : SAMPLE.cached
    if (length < size && elapsed * FAST < size) return
    const isFast = length > elapsed * FAST
    if (!isFast) await this.close()
    else if (!this.#direct && follower?.isCloseBehind(this.#accepted)) this.#direct = await openDirect(path)
    this.#sample = { position: this.#accepted, at: performance.now() }
  }

  async #gather(ring: Buffer, chunk: Buffer): Promise<void> {
    for (let done = 0; done < chunk.length; ) {
      const length = Math.min(chunk.length - done, STEP - (this.#accepted % STEP))
      await this.#freeRing(this.#accepted + length - ring.length)
      // Unlike `copy`, this takes the fast way into shared memory whatever the alignment.
      const at = this.#accepted % ring.length
      ring.fill(chunk.subarray(done, done + length), at, at + length)
      done += length
      this.#accepted += length
      if (this.#accepted % STEP === 0) this.#dispatch()
    }
  }

  /** Waits until the ring's bytes before `position` have been both written and hashed. */
  async #freeRing(position: number): Promise<void> {
    for (let span = this.#busy[0]; span && span.start < position; span = this.#busy[0]) {
      await span.written
      this.#heldUp = (this.#target.follower?.position ?? 0) > span.start ? 0 : this.#heldUp + 1
      await span.hashed
      this.#busy.shift()
    }
  }

  #dispatch(): void {
    const start = this.#dispatched
    const end = this.#accepted
    if (!this.#direct || start === end) return
    const { follower, confirm, onWritten } = this.#target
    const { handle, memory } = this.#direct
    const bytes = memory.subarray(start % memory.length).subarray(0, end - start)
    const isDirect =
      start % MiB === 0 && end % MiB === 0 && !extentsIn(bytes, start).some(({ isHole }) => isHole)
    this.#dispatched = end
    this.#writing = this.#writing.then(async () => {
      await confirm?.()
      await (isDirect ? writeFully(handle, [bytes], start) : this.#writeOrSkip([bytes], start, end))
      onWritten?.({ start, end })
    })
    this.#busy.push({ start, hashed: follower?.runAhead(bytes, start), written: markHandled(this.#writing) })
  }
}
