import type { IncomingHttpHeaders } from 'node:http'
import type { Dispatcher } from 'undici'
import { onAbort, Wakeup } from '../../platform/concurrency.js'
import { freeChunks } from '../../platform/tuning/free-chunks.js'
import { KiB } from '../../protocol/wire.js'
import { StallWatch } from './stall-watch.js'

/** The socket is paused once this much waits to be read. A pool's many connections each get less. */
const BACKLOG = { alone: 512 * KiB, pooled: 96 * KiB }
/** An unwanted body up to this long is read to its end, which keeps the connection for the next request. */
const WORTH_DRAINING = 16 * KiB

/**
 * Receives one response from undici. A body stream in between would join the socket's chunks into new
 * ones and leave both to the garbage collector, which costs more than hashing them.
 */
export class Answer implements Dispatcher.DispatchHandler {
  status = 0
  headers: IncomingHttpHeaders = {}
  readonly watch: StallWatch
  readonly #wakeup = new Wakeup()
  readonly #unlink: () => void
  readonly #backlog: number
  #controller: Dispatcher.DispatchController | undefined
  #chunks: Buffer[] = []
  #waiting = 0
  #isUnwanted = false
  #outcome: { error?: unknown } | undefined

  constructor(signal: AbortSignal, stallTimeout: number, allowance: () => number, isPooled: boolean) {
    this.#backlog = isPooled ? BACKLOG.pooled : BACKLOG.alone
    this.watch = new StallWatch(stallTimeout, allowance, (silence) => this.#cancel(silence, this.#chunks))
    this.#unlink = onAbort(signal, () => this.#cancel(signal.reason))
  }

  /** Waits for the status and the headers. */
  async arrival(): Promise<void> {
    while (this.status === 0 && !this.#outcome) await this.#wakeup.wait()
    if (this.status === 0) throw this.#outcome?.error
  }

  /** Each chunk is valid only until the next is asked for. What arrived before a failure comes before it. */
  async *body(): AsyncGenerator<Buffer> {
    try {
      while (this.#chunks.length > 0 || !this.#outcome) {
        if (this.#chunks.length === 0) await this.#wakeup.wait()
        const batch = this.#chunks
        this.#chunks = []
        this.#waiting = 0
        this.watch.isHeldUp = false
        this.#controller?.resume()
        for (const chunk of batch) yield chunk
        freeChunks(batch)
      }
      if (this.#outcome.error) throw this.#outcome.error
    } finally {
      this.discard()
    }
  }

  discard(): void {
    this.#isUnwanted = true
    if (this.#outcome) return
    const isShort =
      Number(this.headers['content-length'] ?? 0) <= WORTH_DRAINING && this.#waiting <= WORTH_DRAINING
    if (!isShort) this.#cancel(new Error('The rest of the answer is not wanted.'))
  }

  onRequestStart(controller: Dispatcher.DispatchController): void {
    this.#controller = controller
    // It was cancelled while undici was still connecting.
    if (this.#outcome) controller.abort(this.#outcome.error as Error)
  }

  onResponseStart(
    _controller: Dispatcher.DispatchController,
    status: number,
    headers: IncomingHttpHeaders,
  ): void {
    this.watch.noteActivity()
    if (status < 200) return
    this.status = status
    this.headers = headers
    this.#wakeup.wake()
  }

  onResponseData(controller: Dispatcher.DispatchController, chunk: Buffer): void {
    this.watch.noteActivity()
    this.#chunks.push(chunk)
    this.#waiting += chunk.length
    if (this.#isUnwanted) this.discard()
    else if (this.#waiting >= this.#backlog) {
      this.watch.isHeldUp = true
      controller.pause()
    }
    this.#wakeup.wake()
  }

  onResponseEnd(): void {
    this.#end({})
  }

  onResponseError(_controller: Dispatcher.DispatchController, error: Error): void {
    this.#end({ error })
  }

  #cancel(error: unknown, kept: Buffer[] = []): void {
    this.watch.stop()
    this.#chunks = kept
    this.#outcome ??= { error }
    this.#controller?.abort(error as Error)
    this.#wakeup.wake()
  }

  #end(outcome: { error?: unknown }): void {
    this.#outcome ??= outcome
    this.watch.stop()
    this.#unlink()
    this.#wakeup.wake()
  }
}
