import { markHandled } from '../platform/concurrency.js'
import { MiB } from '../protocol/wire.js'
import { RunningHash } from './running-hash.js'

const SLOTS = 4

/** A SHA-256 of a flow whose pieces do not last. They are copied to shared memory, and hashed beside the event loop. */
export class BackgroundHash {
  readonly #hash = new RunningHash()
  readonly #slots: { memory: Buffer; hashed?: Promise<unknown> }[] = []
  #length = 0
  #digest: Promise<string> | undefined

  static async of(flow: AsyncIterable<Uint8Array>, signal: AbortSignal): Promise<string> {
    const hash = new BackgroundHash()
    try {
      for await (const bytes of flow) {
        signal.throwIfAborted()
        await hash.add(bytes)
      }
      return await hash.end()
    } finally {
      void hash.end()
    }
  }

  /** One call at a time. The bytes are the caller's again once it returns. */
  async add(bytes: Uint8Array): Promise<void> {
    for (let done = 0; done < bytes.length; ) {
      const slot = this.#slot()
      const at = this.#length % MiB
      if (at === 0) await slot.hashed
      if (this.#digest) return
      const piece = bytes.subarray(done, done + MiB - at)
      // Unlike `set`, this takes the fast way into shared memory whatever the alignment.
      slot.memory.fill(piece, at, at + piece.length)
      done += piece.length
      this.#length += piece.length
      if (this.#length % MiB === 0) slot.hashed = this.#hash.add([slot.memory])
    }
  }

  /** Ends the hash, and frees it whether or not the result is awaited. */
  end(): Promise<string> {
    if (!this.#digest && this.#length % MiB > 0)
      void this.#hash.add([this.#slot().memory.subarray(0, this.#length % MiB)])
    this.#digest ??= markHandled(this.#hash.end())
    return this.#digest
  }

  #slot(): { memory: Buffer; hashed?: Promise<unknown> } {
    const index = Math.floor(this.#length / MiB) % SLOTS
    this.#slots[index] ??= { memory: Buffer.from(new SharedArrayBuffer(MiB)) }
    return this.#slots[index]
  }
}
