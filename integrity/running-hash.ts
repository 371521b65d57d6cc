import { awaitedLater } from '../platform/concurrency.js'
import { openHashSession } from './hash-thread.js'

/** A SHA-256 of bytes in memory, computed in the hashing thread. Shared memory gets there without a copy. */
export class RunningHash {
  /** How many bytes have been added. */
  length = 0
  readonly #ask = openHashSession()

  /** The chunks must stay as they are until this settles. */
  add(chunks: readonly Uint8Array[]): Promise<unknown> {
    for (const chunk of chunks) this.length += chunk.length
    return awaitedLater(this.#ask({ kind: 'bytes', chunks }))
  }

  /** Ends the hash, and frees it whether or not the result is awaited. */
  end(): Promise<string> {
    return awaitedLater(this.#ask({ kind: 'end' }).then(({ sha256 }) => sha256 as string))
  }
}
