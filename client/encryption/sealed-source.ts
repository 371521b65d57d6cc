import { BackgroundHash } from '../../integrity/background-hash.js'
import { BlockSummer } from '../../integrity/block-summer.js'
import type { Metadata } from '../../protocol/metadata.js'
import { PIECES } from '../../protocol/pieces.js'
import { blockOf, blockStart, type Span } from '../../protocol/wire.js'
import { explainLocal } from '../errors.js'
import type { Call } from '../http/call.js'
import { giveBack } from '../transfer/buffers.js'
import type { Feed } from '../upload/attempt.js'
import { feedOf } from '../upload/feed.js'
import type { UploadJob } from '../upload/job.js'
import { type Part, SentDiffers, type Source } from '../upload/run.js'
import type { Slice, Slices } from '../upload/slices.js'
import type { SourceFile } from '../upload/source-file.js'
import { StreamWindow } from '../upload/stream-window.js'
import type { Journal } from './journal.js'
import { CHUNK, Envelope, TAG } from './payload.js'
import { type Guard, sealAgain, sealFile } from './sealing.js'

/** The age file of a local file, made as it is sent. No byte leaves before the journal has its block's digest on disk. */
export class SealedSource implements Source {
  readonly metadata: Metadata
  readonly #envelope: Envelope
  /** Of the plain blocks that may be under way. */
  readonly #tags = new Map<number, Buffer>()
  #window: StreamWindow | undefined
  /** Known from the check, if earlier runs have sent the start. */
  #sha256: string | undefined

  constructor(
    private readonly job: UploadJob,
    private readonly file: SourceFile,
    private readonly journal: Journal,
    private readonly keyPath: string | undefined,
  ) {
    const { head, fileKey } = journal.terms
    this.metadata = { ...file.attributes, ...job.metadata }
    this.#envelope = new Envelope(Buffer.from(head, 'base64'), Buffer.from(fileKey, 'base64'))
  }

  async begin(_call: Call, _parts: Part[], resumedFrom: number): Promise<void> {
    // If the journal lacks the digest of a block that was sent, nothing shows that the block is still the same.
    if (resumedFrom > this.#envelope.sizeFor(this.journal.reach)) throw new SentDiffers()
  }

  async check(call: Call): Promise<void> {
    this.#sha256 = await this.#readThrough(call)
  }

  feed(call: Call, { status }: Part, checked: Promise<void>): Feed {
    const { root, chunkSize } = this.job.target
    const start = blockStart(status.offset)
    const window = new StreamWindow(root !== undefined, chunkSize, start)
    this.#window = window
    if (status.offset !== status.size) void window.fill(this.#sealed(call, start, checked))
    const slices: Slices = {
      origin: 0,
      ready: () => window.ready(),
      acknowledged: (offset) => {
        // A copy of a piece may still be under way, well behind the offset.
        const needed = this.#plainBlockAt(offset - PIECES.window)
        for (const block of this.#tags.keys()) {
          if (block >= needed) break
          this.#tags.delete(block)
        }
      },
      next: async (offset, end, signal, isPiece = false) => {
        const slice = await this.#slice(window, { start: offset, end }, isPiece, signal)
        await this.file.wasTouched()
        await this.journal.secure(offset + slice.length).catch((error: unknown) => {
          throw explainLocal(error, 'write', this.keyPath as string)
        })
        return slice
      },
    }
    return feedOf({ ...this.job, call }, slices, status)
  }

  async sha256(): Promise<string> {
    const sent = await (this.#window as StreamWindow).digest()
    return this.#sha256 ?? sent
  }

  stop(error: unknown): void {
    this.#window?.stop(error)
  }

  /** For pieces, the window would have to hold seconds of the link. So it moves on, and their bytes are made again as they leave. */
  async #slice(
    window: StreamWindow,
    { start, end }: Span,
    isPiece: boolean,
    signal: AbortSignal,
  ): Promise<Slice> {
    const used: Buffer[] = []
    const again = (span: Span): AsyncGenerator<Buffer> =>
      sealAgain(this.#envelope, this.file, span, (block) => this.#tags.get(block), used)
    const sliceOf = (length: number, sums: number[] | undefined): Slice => ({
      length,
      sums,
      chunks: () => again({ start, end: start + length }),
      release: () => giveBack(used),
    })
    const summedFrom = isPiece ? start : blockStart(start)
    if (start >= window.start || !this.#tags.has(this.#plainBlockAt(summedFrom))) {
      const slice = await window.next(start, end, signal, isPiece)
      if (isPiece) window.acknowledged(start)
      return isPiece ? sliceOf(slice.length, slice.sums) : slice
    }
    const behind = { start: summedFrom, end: Math.min(end, window.start, start + PIECES.longest) }
    const summer = new BlockSummer(summedFrom)
    for await (const bytes of again(behind)) summer.add(bytes)
    return sliceOf(behind.end - start, summer.withTail())
  }

  #plainBlockAt(offset: number): number {
    return blockOf(Math.floor(Math.max(0, offset - this.#envelope.head.length) / (CHUNK + TAG)) * CHUNK)
  }

  /** The last piece waits until all the rest is known to be of one version. */
  async *#sealed(call: Call, start: number, checked: Promise<void>): AsyncGenerator<Buffer> {
    let left = this.#envelope.sizeFor(this.file.size) - start
    const guard: Guard = (block, digest, tags) => {
      this.journal.guard(block, digest)
      // A copy, since a small buffer keeps its whole slab alive.
      this.#tags.set(block, Buffer.from(new Uint8Array(tags).buffer))
    }
    for await (const piece of sealFile(this.#envelope, this.file, start, guard)) {
      left -= piece.length
      if (left === 0) await checked
      if (left === 0 && (await this.file.needsRereading())) await this.#readThrough(call)
      yield piece
    }
  }

  /** Holds the whole file to the digests, and returns the SHA-256 of its age file. */
  #readThrough({ signal }: Call): Promise<string> {
    return BackgroundHash.of(sealFile(this.#envelope, this.file, 0, this.journal.guard), signal)
  }
}
