import { Semaphore } from '../../platform/concurrency.js'
import type { Upload } from '../../storage/upload.js'
import { senderOf } from '../fairness/party.js'

const AT_ONCE = { inAll: 6, ofOneSender: 4 }

/** Work that can take minutes a file, and so runs beside the sweep, a few files at a time. Senders take turns. */
export class Backlog {
  readonly #closing: AbortSignal
  readonly #turns = new Semaphore(AT_ONCE.inAll)
  readonly #ids = new Set<string>()
  readonly #senders = new Map<string, { waiting: Map<string, () => Promise<void>>; drains: number }>()

  constructor(closing: AbortSignal) {
    this.#closing = closing
  }

  has(id: string): boolean {
    return this.#ids.has(id)
  }

  /** `work` must not throw. */
  add(upload: Upload, work: () => Promise<void>): void {
    if (this.has(upload.id)) return
    this.#ids.add(upload.id)
    const name = senderOf(upload)
    const sender = this.#senders.get(name) ?? { waiting: new Map(), drains: 0 }
    this.#senders.set(name, sender)
    sender.waiting.set(upload.id, work)
    if (sender.drains === AT_ONCE.ofOneSender) return
    const drain = async (): Promise<void> => {
      sender.drains++
      for (const [id, next] of sender.waiting) {
        sender.waiting.delete(id)
        await this.#turns.run(async () => (this.#closing.aborted ? undefined : next()), name)
        this.#ids.delete(id)
      }
      if (--sender.drains === 0) this.#senders.delete(name)
    }
    void drain()
  }
}
