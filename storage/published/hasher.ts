/** Makes the checksums of published files when they are first wanted, and gives way to transfers. */
import { dirname } from 'node:path'
import { newHashThread, RunningHash } from '../../integrity/running-hash.js'
import { markHandled, pause, Semaphore } from '../../platform/concurrency.js'
import { BLOCK_SIZE, blockCount, MiB } from '../../protocol/wire.js'
import type { ActiveTransfer } from '../store.js'
import type { Digests } from './digests.js'
import { type Digest, idOf, type PublishedFile } from './file.js'
import { checkUnchanged, type PublishedTree } from './tree.js'

const SLICE = 16 * MiB
const LONGEST_REST = 1000
/** Transfers are announced every second. */
const STILL_MOVING = 1500

export class Hasher {
  /** How many bytes it has hashed. */
  progress = 0
  /** A thread of their own, so that no upload's hash waits behind a terabyte. */
  readonly #thread = newHashThread({ isBackground: true })
  /** Files take turns, a slice each, so that a disk serves one of them at a time. */
  readonly #oneAtATime = new Semaphore(1)
  /** Each holds a descriptor. Folders take turns, so that one that is wanted whole does not hold up the others. */
  readonly #open = new Semaphore(32, 16)
  readonly #running = new Map<string, Promise<Digest>>()
  #moving = { at: 0, ids: [] as string[] }

  constructor(
    private readonly tree: PublishedTree,
    private readonly digests: Digests,
    private readonly closing: AbortSignal,
  ) {}

  noteTransfers(transfers: ActiveTransfer[]): void {
    this.#moving = { at: Date.now(), ids: transfers.map(({ id }) => id) }
  }

  digest(file: PublishedFile): Promise<Digest> {
    const id = idOf(file)
    const make = async (): Promise<Digest> =>
      (await this.digests.find(file)) ?? this.#open.run(() => this.#hash(file, id), dirname(file.path))
    const running = this.#running.get(id) ?? markHandled(make().finally(() => this.#running.delete(id)))
    this.#running.set(id, running)
    return running
  }

  /** For a download that does not wait for the whole file's. The last block may be a short one. */
  async sums(file: PublishedFile, first: number, end: number): Promise<number[]> {
    const handle = await this.tree.open(file)
    try {
      const span = { start: first * BLOCK_SIZE, end: Math.min(file.size, end * BLOCK_SIZE) }
      const { sums, tailSum } = await this.#thread
        .call('addFile', { file: handle.fd, tailSum: 0, ...span })
        .finally(() => checkUnchanged(file, handle))
      return end === blockCount(file.size) && file.size % BLOCK_SIZE !== 0 ? [...sums, tailSum] : sums
    } finally {
      await handle.close()
    }
  }

  async close(): Promise<void> {
    await Promise.allSettled(this.#running.values())
    this.#thread.stop()
  }

  async #hash(file: PublishedFile, id: string): Promise<Digest> {
    this.closing.throwIfAborted()
    const handle = await this.tree.open(file)
    const hash = new RunningHash(this.#thread)
    const sums: number[] = []
    let tailSum = 0
    try {
      for (let start = 0; start < file.size; start += SLICE) {
        const slice = { file: handle.fd, start, end: Math.min(file.size, start + SLICE), tailSum: 0 }
        const found = await this.#inTurn(id, () =>
          hash.addFile(slice).finally(() => checkUnchanged(file, handle)),
        )
        sums.push(...found.sums)
        tailSum = found.tailSum
        this.progress += slice.end - start
      }
      const digest = { sha256: await hash.end(), tailSum }
      await this.digests.keep(file, digest, sums)
      return digest
    } finally {
      void hash.end()
      await handle.close()
    }
  }

  /** While other files move, it rests for as long as it has worked. */
  #inTurn<T>(id: string, work: () => Promise<T>): Promise<T> {
    return this.#oneAtATime.run(async () => {
      this.closing.throwIfAborted()
      const startedAt = performance.now()
      const result = await work()
      const { at, ids } = this.#moving
      if (Date.now() - at < STILL_MOVING && ids.some((other) => other !== id && !this.#running.has(other)))
        await pause(Math.min(LONGEST_REST, performance.now() - startedAt), this.closing)
      return result
    })
  }
}
