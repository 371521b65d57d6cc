const LEAST_REST = 500
/** A list that is slow to load is loaded that much less often, so that watching an upload does not slow it. */
const REST_FACTOR = 8
const AGEING = 60_000

/** Loads something again: at once for the person, and soon for a change. */
export class Refresher {
  readonly #ageing = setInterval(() => document.hidden || this.soon(), AGEING)
  #loading: AbortController | undefined
  #timer: ReturnType<typeof setTimeout> | undefined
  #isStale = false
  #rest = LEAST_REST

  constructor(private readonly load: (signal: AbortSignal) => Promise<void>) {}

  stop(): void {
    clearInterval(this.#ageing)
    clearTimeout(this.#timer)
    this.#loading?.abort()
  }

  soon(): void {
    this.#isStale = true
    if (!this.#loading) this.#timer ??= setTimeout(() => this.now(), this.#rest)
  }

  async now(): Promise<void> {
    clearTimeout(this.#timer)
    this.#loading?.abort()
    const loading = new AbortController()
    const startedAt = performance.now()
    this.#loading = loading
    this.#timer = undefined
    this.#isStale = false
    await this.load(loading.signal)
    if (loading.signal.aborted) return
    this.#loading = undefined
    this.#rest = Math.min(10_000, Math.max(LEAST_REST, REST_FACTOR * (performance.now() - startedAt)))
    if (this.#isStale) this.soon()
  }
}
