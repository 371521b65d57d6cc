/** Calls into a worker thread, which may hash or block on the disk as the event loop may not. Jobs start in the order of their calls. */

import { parentPort, Worker, workerData } from 'node:worker_threads'
import { type PlainError, plainError, revivedError } from './system-error.js'
import { freeChunks } from './tuning/free-chunks.js'
import { lowerThreadPriority } from './tuning/thread-priority.js'

const IDLE = 5000

type Jobs = Record<string, (input: never) => unknown>
type Reply = { id: number; result?: unknown; error?: PlainError }

interface ThreadOptions {
  /** The worker remembers things between calls, so it is not ended when idle. */
  keepsState?: boolean
  /** The room for the worker's new objects, in MiB. */
  youngHeap?: number
  /** The worker gives way to the process's other threads. */
  isBackground?: boolean
}

/** It starts when it is first needed, and ends once it has been idle for a while. */
export class Thread<Offered extends Jobs> {
  readonly #waiting = new Map<number, { resolve(result: never): void; reject(error: Error): void }>()
  #worker: Worker | undefined
  #idle: NodeJS.Timeout | undefined
  #calls = 0

  /** A file, or the source of a script. */
  constructor(
    private readonly script: URL | string,
    private readonly options: ThreadOptions = {},
  ) {}

  /** Starts it ahead of the first call. */
  warmUp(): void {
    if (this.#worker) return
    this.#worker = this.#start()
    this.#rest(this.#worker)
  }

  /** What is in `transfer` moves to the thread, and is of no more use here. */
  call<Name extends keyof Offered>(
    name: Name,
    input: Parameters<Offered[Name]>[0],
    transfer: ArrayBuffer[] = [],
  ): Promise<Awaited<ReturnType<Offered[Name]>>> {
    const id = ++this.#calls
    this.#worker ??= this.#start()
    clearTimeout(this.#idle)
    this.#worker.ref()
    this.#worker.postMessage({ id, name, input }, transfer)
    return new Promise((resolve, reject) => this.#waiting.set(id, { resolve, reject }))
  }

  /** Calls that are still waiting fail with `reason`. */
  stop(reason: Error = new Error('The thread has been stopped.')): void {
    clearTimeout(this.#idle)
    void this.#worker?.terminate()
    this.#worker = undefined
    for (const { reject } of this.#waiting.values()) reject(reason)
    this.#waiting.clear()
  }

  #start(): Worker {
    const { youngHeap = 8, isBackground } = this.options
    const worker = new Worker(this.script, {
      eval: typeof this.script === 'string',
      execArgv: [],
      workerData: { isBackground },
      resourceLimits: { maxYoungGenerationSizeMb: youngHeap },
    })
    worker.on('message', ({ id, result, error }: Reply) => {
      const caller = this.#waiting.get(id)
      if (!caller) return
      this.#waiting.delete(id)
      if (error) caller.reject(revivedError(error))
      else caller.resolve(result as never)
      if (this.#waiting.size === 0) this.#rest(worker)
    })
    return worker.on('error', (error: Error) => this.#worker === worker && this.stop(error))
  }

  #rest(worker: Worker): void {
    worker.unref()
    if (!this.options.keepsState) this.#idle = setTimeout(() => this.stop(), IDLE).unref()
  }
}

/** The worker's side. The memory of an input's `bytes` is freed afterwards, and that of a result's moves to the caller. */
export function offer(jobs: Jobs): void {
  if (workerData?.isBackground) lowerThreadPriority()
  parentPort?.on('message', async ({ id, name, input }: { id: number; name: string; input: never }) => {
    try {
      const result = (await jobs[name]?.(input)) as { bytes?: Uint8Array<ArrayBuffer> } | undefined
      const { bytes } = input as { bytes?: Buffer }
      if (bytes) freeChunks([bytes])
      parentPort?.postMessage({ id, result }, result?.bytes ? [result.bytes.buffer] : [])
    } catch (error) {
      parentPort?.postMessage({ id, error: plainError(error) })
    }
  })
}
