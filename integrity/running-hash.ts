import { HashSession } from './hash-thread.js'

/** A SHA-256 of bytes in memory, computed in the hashing thread. Shared memory gets there without a copy. */
export class RunningHash {
  /** How many bytes have been added. */
  length = 0
  readonly #session = new HashSession()

  /** The chunks must stay as they are until this settles. */
  add(chunks: readonly Uint8Array[]): Promise<unknown> {
    for (const chunk of chunks) this.length += chunk.length
    return this.#session.ask({ kind: 'bytes', chunks })
  }

  /** Ends the hash, and frees it whether or not the result is awaited. */
  end(): Promise<string> {
    return this.#session.end()
  }
}
