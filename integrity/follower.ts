import { Wakeup } from '../platform/concurrency.js'
import { BLOCK_SIZE, MiB } from '../protocol/wire.js'
import { openHashSession } from './hash-thread.js'

/** Short enough that many files share the thread fairly. */
const SLICE = 16 * MiB
/** The thread finds its next slice waiting, however busy the event loop is. */
const SLICES_AHEAD = 3

/** Computes a file's SHA-256 in the hashing thread, following the part of it that will no longer change. */
export class Follower {
  /** How far the file has been hashed. */
  position = 0
  readonly #path: string
  readonly #ask = openHashSession()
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
    while (!this.#failure && this.#requested < this.#target && this.#pending < SLICES_AHEAD) {
      // A slice that starts inside a block needs the running checksum from the slice before it.
      if (this.#sums && this.#pending > 0 && this.#requested % BLOCK_SIZE !== 0) return
      void this.#hashSlice()
    }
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
    this.#failure = new Error('The follower has ended.')
    return (await this.#ask({ kind: 'end' })).sha256 as string
  }

  close(): void {
    this.#failure ??= new Error('The follower has ended.')
    this.#moved.wake()
    this.#ask({ kind: 'end' }).catch(() => {})
  }

  async #hashSlice(): Promise<void> {
    const start = this.#requested
    const end = Math.min(this.#target, start - (start % SLICE) + SLICE)
    const tailSum = start % BLOCK_SIZE === 0 ? 0 : this.#tailSum
    this.#requested = end
    this.#pending++
    try {
      const reply = await this.#ask({
        kind: 'file',
        path: this.#path,
        start,
        end,
        tailSum: this.#sums && tailSum,
      })
      if (this.#failure) return
      this.#sums?.push(...(reply.sums ?? []))
      this.#tailSum = reply.tailSum ?? 0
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
