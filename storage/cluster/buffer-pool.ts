/** A fixed amount of memory that the hashing thread can read too. When it is all lent, borrowers queue. */
export class BufferPool {
  readonly size: number
  readonly #onShortage: (() => void) | undefined
  readonly #free: Buffer[]
  readonly #queue: ((buffer: Buffer) => void)[] = []

  /** `onShortage` is called when somebody has to wait, so that those who hoard can let go. */
  constructor(size: number, count: number, onShortage?: () => void) {
    // The system backs a page only once it is touched, and the buffer given back last is lent first.
    const memory = new SharedArrayBuffer(size * count)
    this.size = size
    this.#onShortage = onShortage
    this.#free = Array.from({ length: count }, (_, index) => Buffer.from(memory, index * size, size))
  }

  get isShort(): boolean {
    return this.#queue.length > 0
  }

  borrow(): Buffer | Promise<Buffer> {
    return (
      this.#free.pop() ??
      new Promise((resolve) => {
        this.#queue.push(resolve)
        this.#onShortage?.()
      })
    )
  }

  giveBack(buffer: Buffer): void {
    const next = this.#queue.shift()
    if (next) next(buffer)
    else this.#free.push(buffer)
  }
}
