/** For what is revoked on another node, or by a command beside the server. */
const RECHECK = 1000

interface Watched {
  listeners: Set<() => void>
  timer: NodeJS.Timeout
  recheck(): void
}

/** Tells running requests when the link, token or user that let them in no longer would. */
export class Revocations {
  readonly #watched = new Map<string, Watched>()

  /** Requests with the same `key` share one `stillHolds`. Returns the way to stop listening. */
  watch(key: string, stillHolds: () => Promise<boolean>, listener: () => void): () => void {
    // A store that does not answer has revoked nothing.
    const recheck = (): void =>
      void stillHolds().then(
        (holds) => holds || this.tell(key),
        () => {},
      )
    const watched = this.#watched.get(key) ?? {
      listeners: new Set<() => void>(),
      timer: setInterval(recheck, RECHECK).unref(),
      recheck,
    }
    this.#watched.set(key, watched)
    watched.listeners.add(listener)
    return () => {
      watched.listeners.delete(listener)
      if (watched.listeners.size > 0) return
      clearInterval(watched.timer)
      this.#watched.delete(key)
    }
  }

  tell(key: string): void {
    for (const listener of this.#watched.get(key)?.listeners ?? []) listener()
  }

  recheckAll(): void {
    for (const { recheck } of this.#watched.values()) recheck()
  }
}
