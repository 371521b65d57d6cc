/** Holds an upload's lease while pieces arrive, and appends those that follow on from its offset, like any other body. */

import { Readable } from 'node:stream'
import { BlockSummer, differingBlocks } from '../../integrity/block-summer.js'
import { markHandled, Wakeup } from '../../platform/concurrency.js'
import { noSuchFile, unavailable } from '../../protocol/problems.js'
import { BLOCK_SIZE, blockOf, blockStart, type Span } from '../../protocol/wire.js'
import type { Lease } from '../../storage/store.js'
import type { Upload } from '../../storage/upload.js'
import type { Piece, Window } from '../../storage/window.js'
import { partyOf } from '../fairness/party.js'
import type { Settings } from '../options.js'
import type { Finisher } from './finisher.js'
import type { Sender } from './inputs.js'
import type { Receiver } from './receiver.js'
import { checkAppendable } from './refusals.js'

/** In a cluster a nudge can be lost. */
const RECHECK = 1000
/** On S3, one read's wait would otherwise follow another's. */
const AHEAD = { reads: 8, bytes: 4 * BLOCK_SIZE }
const LONGEST_READ = 3 * BLOCK_SIZE

export interface Assembling {
  settings: Settings
  receiver: Receiver
  finisher: Finisher
}

/** Opens the window, and works in the background until the lease is wanted, or no piece has come for the idle time. */
export async function assemble(
  deps: Assembling,
  sender: Sender,
  seen: Upload,
  lease: Lease,
): Promise<Window> {
  const { settings, finisher } = deps
  const release = (): Promise<void> => finisher.release(lease, sender.request)
  try {
    // An upload key can bring back the id of a deleted upload.
    if (lease.upload.createdAt !== seen.createdAt) throw noSuchFile()
    checkAppendable(lease.upload)
    const window = await lease.openWindow()
    void new Assembler(deps, lease, window)
      .run(sender)
      .finally(release)
      .catch((error: unknown) => {
        // The sender finds its pieces gone, and its next request meets the cause.
        if (!lease.signal.aborted)
          settings.logger.error({ err: error, fileId: seen.id }, 'could not append pieces')
      })
    return window
  } catch (error) {
    await release()
    throw error
  }
}

class Assembler {
  readonly #nudged = new Wakeup()
  /** Read, and not yet before the offset. */
  #taken: Piece[] = []
  #nudges = 0
  #nudgedAt = performance.now()
  #isAwaited = false

  constructor(
    private readonly deps: Assembling,
    private readonly lease: Lease,
    private readonly window: Window,
  ) {}

  async run(sender: Sender): Promise<void> {
    const lease = this.lease
    const stopListening = this.window.onNudge((isAwaited) => {
      this.#isAwaited ||= isAwaited
      this.#nudges++
      this.#nudgedAt = performance.now()
      this.#nudged.wake()
    })
    try {
      while (lease.upload.offset !== lease.upload.size) {
        const first = await this.#piecesFrom(lease.upload.offset, lease.signal)
        if (first.length === 0) return
        const stop = new AbortController()
        const stream = Readable.from(this.#bytes(first, stop.signal), { highWaterMark: 1 })
        const onCommit = ({ offset }: Upload): void => this.#dropBefore(offset)
        await this.deps.receiver
          .receive(sender, lease, { stream, party: partyOf(sender.caller, ''), ownsChunks: true, onCommit })
          .finally(() => {
            stop.abort()
            stream.destroy()
          })
      }
    } finally {
      stopListening()
    }
  }

  /** It ends, which has the bytes committed at once, when a sender waits for them and no more follow on. */
  async *#bytes(first: Piece[], signal: AbortSignal): AsyncGenerator<Buffer> {
    for (let pieces = first; pieces.length > 0; ) {
      const reads: { bytes: Promise<Buffer>; end: number }[] = []
      for (const piece of pieces) {
        this.#taken.push(piece)
        for (let start = piece.start; start < piece.end; start = blockStart(start) + LONGEST_READ) {
          const end = Math.min(piece.end, blockStart(start) + LONGEST_READ)
          reads.push({ bytes: markHandled(this.#read(piece, { start, end })), end })
          while (reads.length > AHEAD.reads || end - (reads[0]?.end ?? end) > AHEAD.bytes)
            yield await (reads.shift()?.bytes as Promise<Buffer>)
        }
      }
      for (const { bytes } of reads) yield await bytes
      const { end } = pieces.at(-1) as Piece
      pieces = end === this.lease.upload.size ? [] : await this.#piecesFrom(end, signal)
    }
  }

  /** The piece's part of a few blocks. It has lain where nothing vouches for it, so it is checked again. */
  async #read(piece: Piece, { start, end }: Span): Promise<Buffer> {
    const bytes = Buffer.allocUnsafeSlow(end - start)
    await this.window.read(piece.key, bytes, start - piece.start).catch((error: unknown) => {
      throw unavailable('A piece could not be read.', error)
    })
    const summer = new BlockSummer(start)
    summer.add(bytes)
    const expected = piece.sums.slice(blockOf(start) - blockOf(piece.start))
    if (differingBlocks(summer.withTail(), expected).length === 0) return bytes
    throw unavailable('A piece was damaged while it waited.')
  }

  /** Waits for pieces that follow on from `position`. None if it is time to commit, or to give up. */
  async #piecesFrom(position: number, signal: AbortSignal): Promise<Piece[]> {
    while (!signal.aborted) {
      const nudges = this.#nudges
      const following: Piece[] = []
      for (const piece of await this.window.pieces()) {
        if (piece.start === (following.at(-1)?.end ?? position)) following.push(piece)
        // A copy that was added just after the first had been appended.
        else if (piece.start < position && !this.#taken.some(({ key }) => key === piece.key))
          await this.window.drop([piece.key])
      }
      if (following.length > 0) return following
      const isDue = this.#isAwaited && position > this.lease.upload.offset
      this.#isAwaited = false
      if (isDue || performance.now() - this.#nudgedAt > this.deps.settings.idleTimeout) break
      if (nudges === this.#nudges) await this.#nudged.wait(signal, RECHECK)
    }
    return []
  }

  #dropBefore(offset: number): void {
    const passed = this.#taken.filter(({ end }) => end <= offset)
    this.#taken = this.#taken.slice(passed.length)
    if (passed.length > 0) void this.window.drop(passed.map(({ key }) => key))
  }
}
