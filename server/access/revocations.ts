import type { Links } from './links.js'

/** For a link that is revoked on another node, or by a command beside the server. */
const RECHECK = 1000

/** Tells the requests that run through a link when it is revoked. */
export class Revocations {
  readonly #links: Links
  readonly #watched = new Map<string, { listeners: Set<() => void>; timer: NodeJS.Timeout }>()

  constructor(links: Links) {
    this.#links = links
  }

  /** Returns the way to stop listening. */
  watch(id: string, listener: () => void): () => void {
    const watched = this.#watched.get(id) ?? {
      listeners: new Set<() => void>(),
      timer: setInterval(() => this.#recheck(id), RECHECK).unref(),
    }
    this.#watched.set(id, watched)
    watched.listeners.add(listener)
    return () => {
      watched.listeners.delete(listener)
      if (watched.listeners.size > 0) return
      clearInterval(watched.timer)
      this.#watched.delete(id)
    }
  }

  tell(id: string): void {
    for (const listener of this.#watched.get(id)?.listeners ?? []) listener()
  }

  #recheck(id: string): void {
    // A store that does not answer has revoked nothing.
    this.#links.get(id).then(
      (link) => link ?? this.tell(id),
      () => {},
    )
  }
}
