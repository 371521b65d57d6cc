import { crc32 } from 'node:zlib'
import { markHandled } from '../../platform/concurrency.js'
import { quoted } from '../../protocol/text.js'
import { BLOCK_SIZE, blockCount, blockOf, MiB, type Span } from '../../protocol/wire.js'
import { Setback } from '../http/retry.js'
import type { Slice, Slices } from './slices.js'
import { SourceChanged, type SourceFile } from './source-file.js'
import { type Survey, sumOfSurveys, surveyOf } from './survey.js'

const READ_SIZE = MiB
const MOST_READ_AHEAD = 256 * MiB

type Look = Survey & { sum: number }

interface SpanOptions {
  withSums: boolean
  /** Requests have one size, so the last one cannot be split. */
  isExact: boolean
  /** Until what was sent is known to be of the file as it is now, the span's end is held back. */
  isChecked(wasTouched: boolean): boolean
  /** Called once all the rest has been sent. */
  check(): Promise<void>
  /** Told how far the file is about to be read. */
  onReach(position: number): Promise<void>
}

/** One upload's worth of a file: all of it, or a part that starts on a block boundary. */
export class FileSpan implements Slices {
  readonly #file: SourceFile
  readonly #span: Span
  readonly #options: SpanOptions
  readonly #sums = new Map<number, Promise<Look>>()
  #summing: Promise<unknown> = Promise.resolve()
  #sumBuffer: Buffer | undefined
  #wasTouched = false
  #isDoubted = false
  /** Three: one on the socket, one that the socket may not quite have finished with, and one being read. */
  #buffers: Buffer[] = []

  constructor(file: SourceFile, span: Span, options: SpanOptions) {
    this.#file = file
    this.#span = span
    this.#options = options
  }

  get origin(): number {
    return this.#span.start
  }

  async next(offset: number, limit: number, signal: AbortSignal): Promise<Slice> {
    const { withSums, isExact, isChecked, check, onReach } = this.#options
    const start = this.#span.start + offset
    const end = Math.min(this.#span.start + limit, this.#span.end)
    await onReach(end)
    const looks = withSums ? await this.#sumsOf(start, end) : undefined
    // Looked at after the sums are taken, so whatever the server accepts is from the file as it was then.
    this.#wasTouched = await this.#file.wasTouched()
    // The server's part of an unfinished block may be from before the touch, and then no checksum would fit.
    if (this.#isDoubted && this.#wasTouched) throw new SourceChanged()
    this.#isDoubted = false
    if (end === this.#span.end && !isChecked(this.#wasTouched)) {
      if (start < end - 1 && !isExact) return this.next(offset, end - 1 - this.#span.start, signal)
      await check()
    }
    signal.throwIfAborted()
    if (withSums) this.#readAhead(end, Math.min(MOST_READ_AHEAD, 8 * (end - start)))
    const [sums, survey] = [looks?.map(({ sum }) => sum), looks && sumOfSurveys(looks)]
    return { length: end - start, sums, survey, chunks: () => this.#chunks(start, end) }
  }

  doubt(): void {
    this.#sums.clear()
    this.#isDoubted = true
  }

  #sumsOf(start: number, end: number): Promise<Look[]> {
    for (const block of this.#sums.keys()) if (block < blockOf(start)) this.#sums.delete(block)
    const blocks = Array.from(
      { length: blockCount(end) - blockOf(start) },
      (_, index) => blockOf(start) + index,
    )
    return Promise.all(
      blocks.map((block) =>
        this.#sum(
          block,
          Math.min(BLOCK_SIZE, end - block * BLOCK_SIZE),
          Math.max(0, start - block * BLOCK_SIZE),
        ),
      ),
    )
  }

  /** The next request's checksums are computed while this one is on the wire. */
  #readAhead(from: number, length: number): void {
    const end = blockOf(Math.min(this.#span.end, from + length))
    for (let block = blockOf(from); block < end; block++) void this.#sum(block, BLOCK_SIZE)
  }

  /** The checksum is from the block's start, and the survey from `from`. */
  #sum(block: number, length: number, from = 0): Promise<Look> {
    const isWhole = length === BLOCK_SIZE && from === 0
    const known = isWhole && this.#sums.get(block)
    if (known) return known
    const sum = this.#summing.then(async () => {
      this.#sumBuffer ??= Buffer.allocUnsafeSlow(Math.min(BLOCK_SIZE, this.#file.size))
      const bytes = await this.#file.read(this.#sumBuffer.subarray(0, length), block * BLOCK_SIZE)
      return { sum: crc32(bytes), ...surveyOf(bytes.subarray(from), from) }
    })
    this.#summing = markHandled(sum)
    if (isWhole) this.#sums.set(block, sum)
    return sum
  }

  async *#chunks(start: number, end: number): AsyncGenerator<Buffer> {
    // A request that broke off may still be reading into its buffers, so they return only after a whole one.
    const buffers = this.#buffers.splice(0)
    const read = (position: number): Promise<Buffer> => {
      const turn = ((position - start) / READ_SIZE) % 3
      buffers[turn] ??= Buffer.allocUnsafeSlow(Math.min(READ_SIZE, this.#file.size))
      return markHandled(this.#file.read(buffers[turn].subarray(0, end - position), position))
    }
    let reading = read(start)
    for (let next = start + READ_SIZE; next < end; next += READ_SIZE) {
      const chunk = await reading
      reading = read(next)
      yield chunk
    }
    const last = await reading
    // A server that checks no sums must not be given the last bytes of a file that has changed.
    const isUnchecked = !this.#options.withSums && (await this.#file.wasTouched()) && !this.#wasTouched
    if (isUnchecked && end === this.#span.end) throw new Setback(`${quoted(this.#file.path)} was touched.`)
    yield last
    this.#buffers = buffers
  }
}
