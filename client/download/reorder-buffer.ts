import { Wakeup } from '../../platform/concurrency.js'
import { withSpan } from '../../protocol/spans.js'
import { KiB, MiB, type Span } from '../../protocol/wire.js'
import { openSpillFile, type SpillFile } from './spill-file.js'

export const PAGE: number = 128 * KiB
/** For all of the process's downloads: past this, whole pages go to a file. */
const IN_MEMORY = 12 * MiB
/** How far ahead of the reader bytes may be: with a file, with none, and once its disk is full. */
const CAPACITY = { file: 512 * MiB, memory: 192 * MiB, full: 8 * MiB }

const spare: Buffer[] = []
let pagesInMemory = 0

/** Takes a flow's bytes in any order, and gives them out in order. */
export class ReorderBuffer {
  /** What it has been given, with what has been read since. */
  received: Span[] = []
  /** How far the reader has come. */
  position = 0
  capacity: number
  /** Each is in memory, or else at a place in the file. */
  readonly #pages = new Map<number, Buffer | number>()
  readonly #freePlaces: number[] = []
  readonly #changed = new Wakeup()
  #places = 0
  #file: Promise<SpillFile> | undefined
  #outcome: { error?: unknown } | undefined

  /** Without a `folder` for its file, it keeps all in memory. */
  constructor(private readonly folder: string | undefined) {
    this.capacity = folder === undefined ? CAPACITY.memory : CAPACITY.file
  }

  /** The same bytes may come twice. They are the caller's again once it returns. */
  async put(start: number, bytes: Buffer): Promise<void> {
    const end = start + bytes.length
    const touched: number[] = []
    for (let index = Math.floor(start / PAGE); index * PAGE < end; index++) {
      const from = Math.max(start, index * PAGE)
      const to = Math.min(end, (index + 1) * PAGE)
      if (this.#has(from, to)) continue
      const page = (this.#pages.get(index) ?? this.#borrow(index)) as Buffer
      bytes.copy(page, from % PAGE, from - start, to - start)
      touched.push(index)
    }
    this.received = withSpan(this.received, { start, end })
    if (start <= this.position) this.#changed.wake()
    for (const index of touched) if (this.#shouldSpill(index)) await this.#spill(index)
  }

  /** No more will come. The reader gets what lies before the first gap, and then `error`. */
  end(error?: unknown): void {
    this.#outcome ??= { error }
    this.#changed.wake()
  }

  /** Each piece is valid until the next is asked for. */
  async *read(): AsyncGenerator<Buffer> {
    let fetched: Buffer | undefined
    for (;;) {
      const [first] = this.received
      const index = Math.floor(this.position / PAGE)
      const end = Math.min(first?.start === 0 ? first.end : 0, (index + 1) * PAGE)
      if (end <= this.position) {
        if (this.#outcome?.error) throw this.#outcome.error
        if (this.#outcome) return
        await this.#changed.wait()
        continue
      }
      let page = this.#pages.get(index) as Buffer | number
      if (typeof page === 'number') {
        fetched ??= Buffer.allocUnsafeSlow(PAGE)
        await (await (this.#file as Promise<SpillFile>)).read(fetched, page * PAGE)
        page = fetched
      }
      yield page.subarray(this.position % PAGE, end - index * PAGE)
      this.position = end
      if (end % PAGE === 0) this.#free(index)
    }
  }

  /** To be called once nothing is being put or read. */
  async close(): Promise<void> {
    for (const index of [...this.#pages.keys()]) this.#free(index)
    if (pagesInMemory === 0) spare.length = 0
    await this.#file?.then((file) => file.close()).catch(() => {})
  }

  #has(start: number, end: number): boolean {
    return this.received.some((span) => span.start <= start && end <= span.end)
  }

  #borrow(index: number): Buffer {
    const page = spare.pop() ?? Buffer.allocUnsafeSlow(PAGE)
    pagesInMemory++
    this.#pages.set(index, page)
    return page
  }

  #free(index: number): void {
    const page = this.#pages.get(index) as Buffer | number
    this.#pages.delete(index)
    if (typeof page === 'number') this.#freePlaces.push(page)
    else {
      pagesInMemory--
      spare.push(page)
    }
  }

  #shouldSpill(index: number): boolean {
    const isAhead = index * PAGE > this.position && typeof this.#pages.get(index) === 'object'
    const isShort = this.capacity === CAPACITY.file && pagesInMemory * PAGE > IN_MEMORY
    return isAhead && isShort && this.#has(index * PAGE, (index + 1) * PAGE)
  }

  async #spill(index: number): Promise<void> {
    const page = this.#pages.get(index) as Buffer
    const place = this.#freePlaces.pop() ?? this.#places++
    try {
      this.#file ??= openSpillFile(this.folder as string)
      await (await this.#file).write(page, place * PAGE)
    } catch {
      // The download itself may yet fit.
      this.capacity = CAPACITY.full
      return
    }
    // The reader may have got there meanwhile.
    if (index * PAGE <= this.position || this.#pages.get(index) !== page)
      return void this.#freePlaces.push(place)
    this.#free(index)
    this.#pages.set(index, place)
  }
}
