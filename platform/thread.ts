/** Calls into a worker thread, where many small synchronous file operations are several times faster. */
import { parentPort, Worker } from 'node:worker_threads'
import { type PlainError, plainError, revivedError } from './system-error.js'
import { freeChunks } from './tuning/free-chunks.js'

const IDLE = 5000

type Jobs = Record<string, (input: never) => unknown>
type Reply = { id: number; result?: unknown; error?: PlainError }

/** It starts when it is first needed, and ends once it has been idle for a while. */
export class Thread<Offered extends Jobs> {
  readonly #script: URL | string
  readonly #waiting = new Map<number, { resolve(result: never): void; reject(error: Error): void }>()
  #worker: Worker | undefined
  #idle: NodeJS.Timeout | undefined
  #calls = 0

  /** A file, or the source of a script. */
  constructor(script: URL | string) {
    this.#script = script
  }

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

  #start(): Worker {
    const options = {
      eval: typeof this.#script === 'string',
      execArgv: [],
      resourceLimits: { maxYoungGenerationSizeMb: 8 },
    }
    const worker = new Worker(this.#script, options)
    worker.on('message', ({ id, result, error }: Reply) => {
      const caller = this.#waiting.get(id)
      this.#waiting.delete(id)
      if (error) caller?.reject(revivedError(error))
      else caller?.resolve(result as never)
      if (this.#waiting.size === 0) this.#rest(worker)
    })
    return worker.on('error', (error: Error) => {
      this.#stop(worker)
      for (const { reject } of this.#waiting.values()) reject(error)
      this.#waiting.clear()
    })
  }

  #rest(worker: Worker): void {
    worker.unref()
    this.#idle = setTimeout(() => this.#stop(worker), IDLE).unref()
  }

  #stop(worker: Worker): void {
    this.#worker = undefined
    void worker.terminate()
  }
}

/** The worker's side. The memory of an input's `bytes` is freed afterwards, and that of a result's moves to the caller. */
export function offer(jobs: Jobs): void {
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
