import { allowManyListeners, onAbort, together } from '../../platform/concurrency.js'
import { HEADER } from '../../protocol/wire.js'
import type { Settings } from '../settings.js'
import type { Notice } from '../types.js'
import type { Request, Response, Transport } from './messages.js'
import { foreignAnswer, isAbout, isLonghauls } from './origin-check.js'
import { refusalOf } from './refusal.js'
import { Retrier, type RetryPolicy } from './retry.js'

/** How long tidying up after a failure may take. */
const CLEAN_UP = 2000

interface Context {
  settings: Settings
  transport: Transport
  policy: RetryPolicy
  /** The origin that the caller named. */
  home: string
  /** Whether the caller has heard that history is giving way. */
  told?: { ofGivingWay: boolean }
  /** The time of its quickest answer so far, which no round trip exceeds. */
  timed: { roundTrip: number }
  /** The connection that its requests take. */
  line?: object
  /** Through an invitation: the key of the submission that its files belong to. */
  submission?: string
  /** Added to each request. */
  headers?: Record<string, string>
  /** Hears of each answer that `send` accepts, and of each failure. */
  onOutcome?(outcome: { response: Response } | { error: unknown }): void
}

/** One call of the library: its requests, its retries and its way to be stopped. */
export class Call {
  readonly settings: Settings
  readonly signal: AbortSignal
  readonly #context: Context

  constructor(context: Omit<Context, 'timed'> & Partial<Context>, signal: AbortSignal) {
    this.settings = context.settings
    this.signal = signal
    this.#context = { timed: { roundTrip: Number.POSITIVE_INFINITY }, ...context }
  }

  get transport(): Transport {
    return this.#context.transport
  }

  get retryFor(): number {
    return this.#context.policy.retryFor
  }

  get roundTrip(): number {
    return this.#context.timed.roundTrip
  }

  get submission(): string | undefined {
    return this.#context.submission
  }

  /** Whether any of the caller's history has had to make room for this call. */
  get hasGivenWay(): boolean {
    return this.#context.told?.ofGivingWay === true
  }

  notice(code: Notice['code'], message: string): void {
    this.#context.policy.notice({ code, message })
  }

  /** A notice that is part of the result. */
  warn(code: Notice['code'], message: string): void {
    this.#context.policy.notice({ code, message, isWarning: true })
  }

  /** The same call, for a look that will be taken again and need not be told of twice. */
  quietly(): Call {
    const { policy } = this.#context
    const notice = (told: Notice): void => void (told.isWarning || policy.notice(told))
    return new Call({ ...this.#context, policy: { ...policy, notice } }, this.signal)
  }

  /** The same call, for work in the background. It stops with this one, or at `end`. */
  child(more?: Pick<Context, 'line'>): { call: Call; end(reason?: unknown): void } {
    const stop = new AbortController()
    allowManyListeners(stop.signal)
    const unlink = onAbort(this.signal, () => stop.abort(this.signal.reason))
    const end = (reason?: unknown): void => {
      unlink()
      stop.abort(reason)
    }
    return { call: new Call({ ...this.#context, ...more }, stop.signal), end }
  }

  /** The same call, for a piece. It throws its first setback, since another connection may do better. */
  once(headers: Context['headers'], onAnswer: (response: Response) => void): Call {
    const policy = { ...this.#context.policy, isOnce: true }
    const onOutcome: Context['onOutcome'] = (outcome) => {
      this.#context.onOutcome?.(outcome)
      if ('response' in outcome) onAnswer(outcome.response)
    }
    return new Call({ ...this.#context, policy, headers, onOutcome }, this.signal)
  }

  takesPacks(root: URL | undefined): root is URL {
    return root !== undefined && this.transport.packing.has(root.href)
  }

  /** One attempt, with whatever status it gets. */
  async attempt(request: Request): Promise<Response> {
    const { transport, home, line, timed, submission } = this.#context
    const headers = {
      ...request.headers,
      ...this.#context.headers,
      ...(submission && { [HEADER.submission]: submission }),
    }
    const startedAt = performance.now()
    const response = await transport.send({ line, ...request, headers }, home, this.signal)
    timed.roundTrip = Math.min(timed.roundTrip, performance.now() - startedAt)
    return response
  }

  /** One attempt, which throws unless it succeeds. */
  async send(request: Request): Promise<Response> {
    const response = await this.#accepted(request).catch((error: unknown) => {
      this.#context.onOutcome?.({ error })
      throw error
    })
    this.#context.onOutcome?.({ response })
    return response
  }

  async #accepted(request: Request): Promise<Response> {
    const response = await this.attempt(request)
    const { root } = request
    if (root && !(isLonghauls(response) && isAbout(response, request.url, root)))
      throw await foreignAnswer(response, root, this.transport.known.has(root.href))
    if (root) this.transport.known.add(root.href)
    if (root) this.transport.packing[response.header(HEADER.server) ? 'add' : 'delete'](root.href)
    if (root && response.header(HEADER.gaveWay)) this.#tellOfGivingWay()
    if (response.status >= 200 && response.status < 300) return response
    throw await refusalOf(response)
  }

  retrier(): Retrier {
    return new Retrier(this.#context.policy, this.signal)
  }

  persist<T>(attempt: () => Promise<T>): Promise<T> {
    return this.retrier().run(attempt)
  }

  /** Runs tasks side by side. The first failure stops the rest. */
  together(tasks: ((call: Call) => Promise<unknown>)[]): Promise<void> {
    const start = (task: (call: Call) => Promise<unknown>, signal: AbortSignal): Promise<unknown> => {
      allowManyListeners(signal)
      return task(new Call(this.#context, signal))
    }
    return together(
      tasks.map((task) => (signal: AbortSignal) => start(task, signal)),
      this.signal,
    )
  }

  /** Makes a brief effort at `work`, even after an abort, and ignores its failure. */
  async cleanUp(work: (call: Call) => Promise<unknown>): Promise<void> {
    await work(new Call(this.#context, AbortSignal.timeout(CLEAN_UP))).catch(() => {})
  }

  #tellOfGivingWay(): void {
    const { told } = this.#context
    if (!told || told.ofGivingWay) return
    told.ofGivingWay = true
    this.warn(
      'limited',
      "A quota or the server's disk is full, so the oldest versions in your history are giving way.",
    )
  }
}
