import { markHandled } from '../platform/concurrency.js'
import { Thread } from '../platform/thread.js'
import type { FileSlice, jobs, Session, Sums } from './hash-worker.js'
import { SOURCE } from './hash-worker-source.js'

export type HashThread = Thread<typeof jobs>

export function newHashThread({ isBackground = false } = {}): HashThread {
  return new Thread(SOURCE, { keepsState: true, youngHeap: 1, isBackground })
}

const shared = newHashThread()
let sessions = 0

/** One SHA-256 that is computed in a hashing thread. Its steps run in the order of the calls, which need not be awaited. */
export class RunningHash {
  /** How many bytes `add` has been given. */
  length = 0
  readonly #id = ++sessions
  #isNew = true

  constructor(private readonly thread: HashThread = shared) {
    thread.warmUp()
  }

  /** The chunks must stay as they are until this settles. Shared memory reaches the thread without a copy. */
  add(chunks: readonly Uint8Array[]): Promise<void> {
    for (const chunk of chunks) this.length += chunk.length
    return markHandled(this.thread.call('addBytes', { session: this.#session(), chunks }))
  }

  addFile(slice: FileSlice): Promise<Sums> {
    return markHandled(this.thread.call('addFile', { session: this.#session(), ...slice }))
  }

  /** A hash that goes on separately from where this one will be after the steps so far. */
  fork(): RunningHash {
    const copy = new RunningHash(this.thread)
    copy.#isNew = false
    void markHandled(this.thread.call('fork', { session: this.#session(), into: copy.#id }))
    return copy
  }

  /** Ends the hash, and frees it whether or not the result is awaited. */
  end(): Promise<string> {
    return markHandled(this.thread.call('end', { session: this.#session() }))
  }

  #session(): Session {
    const session = { id: this.#id, isNew: this.#isNew }
    this.#isNew = false
    return session
  }
}
