const AT_ONCE = 4

/** Work that can take minutes a file, and so runs beside the sweep, a few files at a time. */
export class Backlog {
  readonly #closing: AbortSignal
  readonly #waiting = new Map<string, () => Promise<void>>()
  readonly #running = new Set<string>()

  constructor(closing: AbortSignal) {
    this.#closing = closing
  }

  has(id: string): boolean {
    return this.#waiting.has(id) || this.#running.has(id)
  }

  /** `work` must not throw. */
  add(id: string, work: () => Promise<void>): void {
    if (this.has(id)) return
    this.#waiting.set(id, work)
    if (this.#running.size < AT_ONCE) void this.#drain()
  }

  async #drain(): Promise<void> {
    for (const [id, work] of this.#waiting) {
      if (this.#closing.aborted) return
      this.#waiting.delete(id)
      this.#running.add(id)
      await work()
      this.#running.delete(id)
    }
  }
}
