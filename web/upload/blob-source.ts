import type { Call } from '../../client/http/call.js'
import { TransientError } from '../../client/http/retry.js'
import type { Attempt, Feed } from '../../client/upload/attempt.js'
import { endOf } from '../../client/upload/request-sizer.js'
import { compareSums, type Part, SentDiffers, type Source } from '../../client/upload/run.js'
import type { TusServer } from '../../client/upload/tus-server.js'
import type { Metadata } from '../../protocol/metadata.js'
import { BLOCK_SIZE, blockCount, blockOf, blockStart, MiB } from '../../protocol/wire.js'
import { blockSums, type Scan, Unreadable } from './checksums.js'
import { type Activity, during, type Item, metadataOf, storedName } from './item.js'

/** A request waits for the scan if that is no further behind than this. Otherwise its blocks are read a second time. */
const NEAR = 64 * MiB
/** While the scan is what holds things up, a request takes what is ready, and at least this. */
const LEAST_READY = 32 * MiB

/** A file that a person has chosen. The browser sends its slices, and workers compute their checksums. */
export class BlobSource implements Source {
  readonly metadata: Metadata
  hasBegun = false
  readonly #file: File
  readonly #scan: Scan

  constructor(
    private readonly call: Call,
    private readonly target: TusServer,
    private readonly item: Item,
    private readonly activity: Activity,
  ) {
    this.metadata = { filename: storedName(item), ...metadataOf(item) }
    this.#file = item.file as File
    this.#scan = item.scan as Scan
  }

  async begin(call: Call, [part]: Part[]): Promise<void> {
    this.hasBegun = true
    // Another file's bytes must not get into the upload, which may yet be given the right one.
    if (this.item.mayHaveChanged) await during(this.activity, 'checking', this.check(call, part as Part))
  }

  async check(call: Call, { status }: Part): Promise<void> {
    await compareSums(call, this.target, status, {
      tail: async (offset) => (await blockSums(this.#file, offset, offset, call.signal))[0],
      blocks: async (first, end) => {
        await this.#scan.reach(end * BLOCK_SIZE, call.signal)
        return this.#scan.sums.slice(first, end)
      },
    })
  }

  feed(call: Call, _part: Part, checked: Promise<void>): Feed {
    const file = this.#file
    let hasFailed = false
    let isDamaged = false
    const next = async (offset: number, size: number, limit?: number): Promise<Attempt> => {
      // A browser reports a file that has changed under a request as it does a broken link.
      if (hasFailed) await blockSums(file, 0, 1, call.signal)
      const most = Math.min(limit ?? file.size, endOf(offset, size))
      const { end, sums } = await this.#nextSpan(call, offset, most, isDamaged)
      // A piece's first checksum begins where the piece does.
      if (limit !== undefined && offset % BLOCK_SIZE !== 0) {
        const first = file.slice(offset, Math.min(end, blockStart(offset) + BLOCK_SIZE))
        sums.splice(0, 1, ...(await blockSums(first, 0, first.size, call.signal)))
      }
      if (end === file.size) await during(this.activity, 'checking', checked)
      hasFailed = isDamaged = false
      const length = end - offset
      const body = (): Blob => file.slice(offset, end)
      return {
        length,
        cost: length,
        send: (request, onSent) => request({ length, sums, body, onSent }).then(() => 0),
        failed: (error) => {
          hasFailed = true
          isDamaged = error instanceof TransientError && error.status === 460
          return false
        },
      }
    }
    const show = (position: number): void => {
      this.activity.position = position
    }
    const acknowledged = (offset: number): void => {
      this.item.position = offset
    }
    return { rateLimit: Number.POSITIVE_INFINITY, next, show, acknowledged }
  }

  sha256(): Promise<string> {
    return this.#scan.sha256(this.call.signal)
  }

  async blame(): Promise<void> {
    if (this.item.mayHaveChanged) throw new SentDiffers()
  }

  async #nextSpan(
    { signal }: Call,
    offset: number,
    most: number,
    isDamaged: boolean,
  ): Promise<{ end: number; sums: number[] }> {
    const scan = this.#scan
    const endsBlock = most % BLOCK_SIZE === 0 || most === this.#file.size
    if (!endsBlock || scan.position + NEAR < offset)
      return { end: most, sums: await blockSums(this.#file, offset, most, signal) }
    await scan.reach(Math.min(most, offset + LEAST_READY), signal)
    const end = Math.min(most, scan.position)
    const sums = scan.sums.slice(blockOf(offset), blockCount(end))
    // Firefox reads on in a file that has changed, and the server's refusal is the only sign of that.
    if (isDamaged && String(sums) !== String(await blockSums(this.#file, offset, end, signal)))
      throw new Unreadable()
    return { end, sums }
  }
}
