import { constants } from 'node:fs'
import { type FileHandle, open } from 'node:fs/promises'
import { grainOf } from '../../packing/chunker.js'
import { readFully } from '../../platform/durable.js'
import type { Copy } from '../../protocol/delta.js'
import { gapsIn, lengthOf } from '../../protocol/spans.js'
import { KiB, LIMITS, MiB, type Span } from '../../protocol/wire.js'
import { BaseIndex } from '../delta/base-index.js'
import { Delta, isWorthMatching, MOST_WRONG_BLOCKS } from '../delta/delta.js'
import { inOrder, localPages, type Pages, remotePages } from '../delta/pages.js'
import type { Transfer } from '../transfer/transfer.js'
import { fetchSpans } from './fetch-pooled.js'
import type { Remote } from './remote.js'

/** How much is matched at a time. What is missing from it is asked for together, and a pool needs much to fill the link. */
const WINDOW = { least: 64 * MiB, most: 512 * MiB }
const READ_SIZE = 512 * KiB

/** The local file that a download will replace. It is only read, and what comes from it is checked like any other bytes. */
export class LocalBase {
  #index: BaseIndex | undefined
  #wrongBlocks = 0
  #taken = 0

  private constructor(
    private readonly file: FileHandle,
    private readonly pages: { local: Pages; remote: Pages },
    private readonly end: () => void,
  ) {}

  /** Undefined where it can be of no use. */
  static async open(
    { call, gauge }: Transfer,
    { longhaul }: Remote,
    path: string,
    size: number,
  ): Promise<LocalBase | undefined> {
    if (
      !longhaul ||
      !call.takesPacks(longhaul.root) ||
      (longhaul.record.state !== 'ready' && !longhaul.record.published)
    )
      return undefined
    const theirs = { root: longhaul.root, id: longhaul.id, size: longhaul.record.offset }
    if (!isWorthMatching(size, theirs.size) || theirs.size <= LIMITS.smallFile) return undefined
    const file = await open(path, constants.O_RDONLY | constants.O_NONBLOCK).catch(() => undefined)
    if (!file) return undefined
    const child = call.child()
    const grain = grainOf(theirs.size)
    const local = localPages(
      child.call,
      { size, read: (buffer, position) => readFully(file, buffer, position) },
      grain,
    )
    return new LocalBase(file, { local, remote: remotePages(child.call, gauge, theirs, grain) }, child.end)
  }

  /** Like `fetchSpans`, with what the base has taken from there. */
  async *patch(transfer: Transfer, remote: Remote, span: Span): AsyncGenerator<Buffer> {
    this.#index ??= new BaseIndex(this.pages.local, span.start, this.pages.remote.size)
    const delta = new Delta(this.#index, inOrder(this.pages.remote, span.start, span.end))
    const buffer = Buffer.allocUnsafeSlow(READ_SIZE)
    let position = span.start
    let window = WINDOW.least
    while (position < span.end && this.#isOfUse) {
      const { end, copies } = await delta.match(position, Math.min(span.end, position + window))
      transfer.call.signal.throwIfAborted()
      const missing = gapsIn([{ start: 0, end: position }, ...copies], end)
      const isLinkBound = transfer.pool.isWide && lengthOf(missing) > window / 16
      window = isLinkBound ? Math.min(WINDOW.most, 4 * window) : WINDOW.least
      const fetched = fetchSpans(transfer, remote, missing)
      let rest: Buffer = Buffer.alloc(0)
      try {
        for (const piece of [...missing, ...copies].sort((a, b) => a.start - b.start) as (Span | Copy)[]) {
          while (position < piece.end && this.#isOfUse) {
            transfer.call.signal.throwIfAborted()
            if (!('from' in piece) && rest.length === 0) rest = (await fetched.next()).value
            const bytes = ('from' in piece ? buffer : rest).subarray(0, piece.end - position)
            if ('from' in piece) await this.#read(transfer, bytes, piece.from + position - piece.start)
            else rest = rest.subarray(bytes.length)
            position += bytes.length
            yield bytes
          }
        }
        // Reading an answer to its end keeps the connection.
        if (position === end) await fetched.next()
      } finally {
        await fetched.return(undefined)
      }
    }
    if (position < span.end) yield* fetchSpans(transfer, remote, [{ start: position, end: span.end }])
  }

  /** A block has come out wrong. */
  noteMismatch(): void {
    this.#wrongBlocks++
    if (!this.#isOfUse) this.end()
  }

  async close(): Promise<void> {
    this.end()
    await this.file.close()
  }

  get #isOfUse(): boolean {
    // Bits that flip on the way must not add up to a verdict on the base.
    return this.#wrongBlocks < MOST_WRONG_BLOCKS + this.#taken / (4 * MiB)
  }

  /** What cannot be read fails its block's checksum, and is fetched then. */
  async #read({ gauge }: Transfer, bytes: Buffer, position: number): Promise<void> {
    await readFully(this.file, bytes, position).catch(() => {})
    this.#taken += bytes.length
    gauge.save(bytes.length)
  }
}
