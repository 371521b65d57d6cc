import { Wakeup } from '../platform/concurrency.js'
import { BLOCK_SIZE, MiB } from '../protocol/wire.js'
import type { Sums } from './hash-worker.js'
import { RunningHash } from './running-hash.js'

/** Short enough that many files share the thread fairly. */
const SLICE = 16 * MiB
/** The thread finds its next slice waiting, however busy the event loop is. */
const SLICES_AHEAD = 3
const MOST_SAVEPOINTS = 16

/** Computes a file's SHA-256 in the hashing thread, following the part of it that will no longer change. */
export class Follower {
  /** How far the file has been hashed. */
  position = 0
  readonly #path: string
  #hash = new RunningHash()
  /** Earlier states of the hash, to go back to if bytes that it ran ahead on are dropped. */
  readonly #savepoints: { position: number; hash: RunningHash }[] = []
  readonly #moved = new Wakeup()
  readonly #sums: number[] | undefined
  #tailSum = 0
  #target = 0
  #requested = 0
  #pending = 0
  #failure: unknown

  /** With `sums`, it collects the block checksums in the same pass. */
  constructor(path: string, options: { sums?: boolean } = {}) {
    this.#path = path
    this.#sums = options.sums ? [] : undefined
  }

  /** Declares the first `length` bytes final. They are hashed in the background. */
  follow(length: number): void {
    this.#target = Math.max(this.#target, length)
    while (this.#savepoints[1] && this.#savepoints[1].position <= this.#target)
      void this.#savepoints.shift()?.hash.end()
    while (!this.#failure && this.#requested < this.#target && this.#pending < SLICES_AHEAD) {
      // A slice that starts inside a block needs the running checksum from the slice before it.
      if (this.#sums && this.#pending > 0 && this.#requested % BLOCK_SIZE !== 0) return
      void this.#hashFile(Math.min(this.#target, this.#requested - (this.#requested % SLICE) + SLICE))
    }
  }

  /** True if `runAhead` can be given the bytes at `position`. */
  isCloseBehind(position: number): boolean {
    return !this.#sums && position >= this.#requested && position - this.#requested <= SLICES_AHEAD * SLICE
  }

  /**
   * Hashes bytes that are not final yet from memory, which must stay as it is until this settles.
   * Whatever lies between them and the bytes hashed so far must be in the file.
   */
  async runAhead(bytes: Uint8Array, position: number): Promise<void> {
    if (position < this.#requested) this.#failure ??= new Error('The same bytes were hashed twice.')
    if (this.#failure) return
    if (
      this.#savepoints.length === 0 ||
      (position % SLICE === 0 && this.#savepoints.length < MOST_SAVEPOINTS)
    ) {
      this.#savepoints.push({ position: this.#requested, hash: this.#hash.fork() })
    }
    if (position > this.#requested) void this.#hashFile(position)
    await this.#await(
      position + bytes.length,
      this.#hash.add([bytes]).then(() => undefined),
    )
  }

  /** Forgets the bytes that were run ahead on and never declared final. Every `runAhead` must have settled. */
  fallBack(): void {
    const [savepoint] = this.#requested > this.#target ? this.#savepoints.splice(0, 1) : []
    for (const { hash } of this.#savepoints.splice(0)) void hash.end()
    if (!savepoint) return
    void this.#hash.end()
    this.#hash = savepoint.hash
    this.position = this.#requested = savepoint.position
    this.follow(this.#target)
  }

  async reach(length: number, signal?: AbortSignal): Promise<void> {
    this.follow(length)
    while (this.position < length) {
      signal?.throwIfAborted()
      if (this.#failure) throw this.#failure
      await this.#moved.wait(signal)
    }
  }

  /** The checksums of blocks `first` up to `end`. An unfinished last block counts as it stands. */
  sums(first = 0, end = Number.POSITIVE_INFINITY): number[] {
    const whole = this.#sums ?? []
    const hasTail = this.position % BLOCK_SIZE !== 0 && end > whole.length
    return hasTail ? [...whole.slice(first), this.#tailSum] : whole.slice(first, end)
  }

  /** The SHA-256 of the first `size` bytes. It ends the follower. */
  async digest(size: number, signal?: AbortSignal): Promise<string> {
    await this.reach(size, signal)
    if (this.#failure) throw this.#failure
    if (this.#requested !== size) throw new Error('The follower has hashed more than the file.')
    this.#failure = new Error('The follower has ended.')
    return this.#hash.end()
  }

  close(): void {
    this.#failure ??= new Error('The follower has ended.')
    this.#moved.wake()
    for (const { hash } of [{ hash: this.#hash }, ...this.#savepoints.splice(0)]) void hash.end()
  }

  async #hashFile(end: number): Promise<void> {
    const start = this.#requested
    const tailSum = this.#sums && (start % BLOCK_SIZE === 0 ? 0 : this.#tailSum)
    await this.#await(end, this.#hash.addFile({ file: this.#path, start, end, tailSum }))
  }

  /** Accounts for a step that takes the hash to `end`. Its failure is kept for `reach`. */
  async #await(end: number, step: Promise<Sums | undefined>): Promise<void> {
    this.#requested = end
    this.#pending++
    try {
      const reply = await step
      if (this.#failure) return
      this.#sums?.push(...(reply?.sums ?? []))
      this.#tailSum = reply?.tailSum ?? 0
      this.position = end
    } catch (error) {
      this.#failure ??= error
    } finally {
      this.#pending--
      this.#moved.wake()
    }
    this.follow(this.#target)
  }
}
