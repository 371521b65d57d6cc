/** Makes the checksums of published files when they are first wanted, and gives way to transfers. */
import { dirname } from 'node:path'
import { markHandled, pause, Semaphore } from '../../platform/concurrency.js'
import { Thread } from '../../platform/thread.js'
import { BLOCK_SIZE, blockCount, MiB } from '../../protocol/wire.js'
import type { Transfer } from '../store.js'
import type { Digests } from './digests.js'
import { type Digest, idOf, type PublishedFile } from './file.js'
import type { HashJobs } from './hash-worker.js'
import { checkUnchanged, type PublishedTree } from './tree.js'

const SLICE = 16 * MiB
const LONGEST_REST = 1000
/** Transfers are announced every second. */
const STILL_MOVING = 1500

export class Hasher {
  /** How many bytes it has hashed. */
  progress = 0
  readonly #tree: PublishedTree
  readonly #digests: Digests
  readonly #closing: AbortSignal
  readonly #thread = new Thread<HashJobs>(new URL('./hash-worker.js', import.meta.url))
  /** Files take turns, a slice each, so that a disk serves one of them at a time. */
  readonly #oneAtATime = new Semaphore(1)
  /** Each holds a descriptor. Folders take turns, so that one that is wanted whole does not hold up the others. */
  readonly #open = new Semaphore(32, 16)
  readonly #running = new Map<string, Promise<Digest>>()
  #moving = { at: 0, ids: [] as string[] }

  constructor(tree: PublishedTree, digests: Digests, closing: AbortSignal) {
    this.#tree = tree
    this.#digests = digests
    this.#closing = closing
  }

  noteTransfers(transfers: Transfer[]): void {
    this.#moving = { at: Date.now(), ids: transfers.map(({ id }) => id) }
  }

  digest(file: PublishedFile): Promise<Digest> {
    const id = idOf(file)
    const make = async (): Promise<Digest> =>
      (await this.#digests.find(file)) ?? this.#open.run(() => this.#hash(file, id), dirname(file.path))
    const running = this.#running.get(id) ?? markHandled(make().finally(() => this.#running.delete(id)))
    this.#running.set(id, running)
    return running
  }

  /** For a download that does not wait for the whole file's. The last block may be a short one. */
  async sums(file: PublishedFile, first: number, end: number): Promise<number[]> {
    const handle = await this.#tree.open(file)
    try {
      const span = { start: first * BLOCK_SIZE, end: Math.min(file.size, end * BLOCK_SIZE) }
      const { sums, tailSum } = await this.#thread
        .call('slice', { descriptor: handle.fd, ...span })
        .finally(() => checkUnchanged(file, handle))
      return end === blockCount(file.size) && file.size % BLOCK_SIZE !== 0 ? [...sums, tailSum] : sums
    } finally {
      await handle.close()
    }
  }

  async close(): Promise<void> {
    await Promise.allSettled(this.#running.values())
  }

  async #hash(file: PublishedFile, id: string): Promise<Digest> {
    this.#closing.throwIfAborted()
    const handle = await this.#tree.open(file)
    const sums: number[] = []
    try {
      for (let start = 0; ; start += SLICE) {
        const end = Math.min(file.size, start + SLICE)
        const slice = { descriptor: handle.fd, start, end, hash: { isLast: end === file.size } }
        const {
          sha256,
          tailSum,
          sums: more,
        } = await this.#inTurn(id, () =>
          this.#thread.call('slice', slice).finally(() => checkUnchanged(file, handle)),
        )
        sums.push(...more)
        this.progress += end - start
        if (!sha256) continue
        await this.#digests.keep(file, { sha256, tailSum }, sums)
        return { sha256, tailSum }
      }
    } finally {
      await handle.close()
    }
  }

  /** While other files move, it rests for as long as it has worked. */
  #inTurn<T>(id: string, work: () => Promise<T>): Promise<T> {
    return this.#oneAtATime.run(async () => {
      this.#closing.throwIfAborted()
      const startedAt = performance.now()
      const result = await work()
      const { at, ids } = this.#moving
      if (Date.now() - at < STILL_MOVING && ids.some((other) => other !== id && !this.#running.has(other)))
        await pause(Math.min(LONGEST_REST, performance.now() - startedAt), this.#closing)
      return result
    })
  }
}
