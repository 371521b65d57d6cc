import { crc32 } from 'node:zlib'
import { markHandled } from '../../platform/concurrency.js'
import { quoted } from '../../protocol/text.js'
import { BLOCK_SIZE, blockCount, blockOf, MiB, type Span } from '../../protocol/wire.js'
import { TransientError } from '../http/retry.js'
import { borrow, giveBack } from '../transfer/buffers.js'
import type { Slice, Slices } from './slices.js'
import { SourceChanged, type SourceFile } from './source-file.js'
import { type Survey, sumOfSurveys, surveyOf } from './survey.js'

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
  readonly #sums = new Map<number, Promise<Look>>()
  #summing: Promise<unknown> = Promise.resolve()
  #wasTouched = false
  #hadMismatch = false

  constructor(
    private readonly file: SourceFile,
    private readonly span: Span,
    private readonly options: SpanOptions,
  ) {}

  get origin(): number {
    return this.span.start
  }

  async next(offset: number, limit: number, signal: AbortSignal, isPiece = false): Promise<Slice> {
    const { withSums, isExact, isChecked, check, onReach } = this.options
    const start = this.span.start + offset
    const end = Math.min(this.span.start + limit, this.span.end)
    await onReach(end)
    const looks = withSums ? await this.#sumsOf(start, end, isPiece) : undefined
    // Looked at after the sums are taken, so whatever the server accepts is from the file as it was then.
    this.#wasTouched = await this.file.wasTouched()
    // The server's part of an unfinished block may be from before the touch, and then no checksum would fit.
    if (this.#hadMismatch && this.#wasTouched) throw new SourceChanged()
    this.#hadMismatch = false
    if (end === this.span.end && !isChecked(this.#wasTouched)) {
      if (start < end - 1 && !isExact) return this.next(offset, end - 1 - this.span.start, signal)
      await check()
    }
    signal.throwIfAborted()
    if (withSums && !isPiece) this.#readAhead(end, Math.min(MOST_READ_AHEAD, 8 * (end - start)))
    const sums = looks?.map(({ sum }) => sum)
    const survey = looks && sumOfSurveys(looks)
    const used: Buffer[] = []
    const chunks = (): AsyncGenerator<Buffer> => this.#chunks(start, end, used)
    return { length: end - start, sums, survey, chunks, release: () => giveBack(used) }
  }

  noteMismatch(): void {
    this.#sums.clear()
    this.#hadMismatch = true
  }

  #sumsOf(start: number, end: number, isPiece: boolean): Promise<Look[]> {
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
          isPiece,
        ),
      ),
    )
  }

  /** The next request's checksums are computed while this one is on the wire. */
  #readAhead(from: number, length: number): void {
    const end = blockOf(Math.min(this.span.end, from + length))
    for (let block = blockOf(from); block < end; block++) void this.#sum(block, BLOCK_SIZE)
  }

  /** The survey is from `from`, and so is a piece's checksum. */
  #sum(block: number, length: number, from = 0, isPiece = false): Promise<Look> {
    const isWhole = length === BLOCK_SIZE && from === 0
    const known = isWhole && this.#sums.get(block)
    if (known) return known
    const sum = this.#summing.then(async () => {
      const skipped = isPiece ? from : 0
      const buffer = borrow(length - skipped)
      const bytes = await this.file.read(buffer.subarray(0, length - skipped), block * BLOCK_SIZE + skipped)
      const look = { sum: crc32(bytes), ...surveyOf(bytes.subarray(from - skipped), from) }
      giveBack([buffer])
      return look
    })
    this.#summing = markHandled(sum)
    if (isWhole) this.#sums.set(block, sum)
    return sum
  }

  /** A request that broke off may still be reading into its buffers, so they count as `used` only after a whole one. */
  async *#chunks(start: number, end: number, used: Buffer[]): AsyncGenerator<Buffer> {
    // Three: one on the socket, one that the socket may not quite have finished with, and one being read.
    const buffers = [borrow((end - start) / 32)]
    const size = (buffers[0] as Buffer).length
    const read = (position: number): Promise<Buffer> => {
      const turn = ((position - start) / size) % 3
      buffers[turn] ??= borrow(size)
      return markHandled(this.file.read(buffers[turn].subarray(0, end - position), position))
    }
    let reading = read(start)
    for (let next = start + size; next < end; next += size) {
      const chunk = await reading
      reading = read(next)
      yield chunk
    }
    const last = await reading
    // A server that checks no sums must not be given the last bytes of a file that has changed.
    const isUnchecked = !this.options.withSums && (await this.file.wasTouched()) && !this.#wasTouched
    if (isUnchecked && end === this.span.end)
      throw new TransientError(`${quoted(this.file.path)} was touched.`)
    yield last
    used.push(...buffers)
  }
}
