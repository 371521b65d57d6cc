/** The way of a byte from the socket to the store. */

import type { Readable } from 'node:stream'
import { onAbort } from '../../platform/concurrency.js'
import { freeChunks } from '../../platform/free-chunks.js'
import { MiB } from '../../protocol/wire.js'
import type { Lease, Writer } from '../../storage/store.js'
import { roomOf } from '../../storage/upload.js'
import type { Exchange } from '../exchange.js'
import { isHttp2 } from '../http/request.js'
import { inviteBody } from '../http/respond.js'
import { checkSize, tooLong } from '../refusals.js'
import { batchesOf } from './batches.js'
import type { Inspector } from './inspector.js'
import { quotasFor } from './quotas.js'

const RESERVATION_STEP = 16 * MiB

/** Appends `body` to the upload. Whatever happens, what could be trusted is durable when it settles. */
export async function receive(
  exchange: Exchange,
  lease: Lease,
  body: Readable,
  inspector: Inspector,
): Promise<void> {
  const { id, size, offset } = lease.upload
  const writer = await lease.openWriter()
  const committer = new Committer(writer, inspector, size, () =>
    exchange.lifecycle.tell('progress', lease.upload),
  )
  const tracker = exchange.activity.track(id, 'upload', offset)
  const unlink = onAbort(lease.signal, () => committer.stop.abort(lease.signal.reason))
  // A chunk can be freed only if it came from the HTTP/1.1 parser and nobody else listens for it.
  const ownsChunks =
    body === exchange.ctx.req && !isHttp2(exchange.ctx.req) && body.listenerCount('data') === 0
  inviteBody(exchange.ctx)
  try {
    for await (const batch of batchesOf(body, committer.stop.signal, writer.cadence.interval)) {
      const length = batch.reduce((sum, chunk) => sum + chunk.length, 0)
      if (size === null) await makeRoom(exchange, lease, inspector.received + length)
      else if (inspector.received + length > size) {
        inspector.distrust()
        throw tooLong(size)
      }
      await writer.write(batch)
      inspector.add(batch)
      if (ownsChunks) freeChunks(batch)
      tracker.moved(length, inspector.received)
      committer.commitIfDue()
    }
    inspector.end()
  } finally {
    unlink()
    tracker.end()
    await committer.commitRest().finally(() => writer.close())
  }
}

/** An upload of unknown length books its room as it grows: in large steps while they fit. */
async function makeRoom(exchange: Exchange, lease: Lease, length: number): Promise<void> {
  checkSize(exchange, length)
  if (length <= roomOf(lease.upload)) return
  const quotas = await quotasFor(exchange, lease.upload)
  const step = Math.min(RESERVATION_STEP, length)
  await lease.reserve(length + step, quotas).catch(() => lease.reserve(length, quotas))
}

/** Commits in the background while bytes flow, so that the last flush is short and a crash costs little. */
class Committer {
  /** Aborted to stop receiving. A failed commit does so, because no later flush may vouch for its bytes. */
  readonly stop = new AbortController()
  readonly #writer: Writer
  readonly #inspector: Inspector
  readonly #size: number | null
  readonly #onCommit: () => void
  #last: { offset: number; at: number }
  #running: Promise<void> | undefined
  #failure: { error: unknown } | undefined

  constructor(writer: Writer, inspector: Inspector, size: number | null, onCommit: () => void) {
    this.#writer = writer
    this.#inspector = inspector
    this.#size = size
    this.#onCommit = onCommit
    this.#last = { offset: inspector.trusted, at: Date.now() }
  }

  commitIfDue(): void {
    const { trusted } = this.#inspector
    const gained = trusted - this.#last.offset
    // The last byte waits for the end of the body, which may yet prove too long.
    if (this.#running || this.#failure || gained <= 0 || trusted === this.#size) return
    const { bytes, interval } = this.#writer.cadence
    const boundary = trusted % bytes < gained ? trusted - (trusted % bytes) : undefined
    if (boundary === undefined && Date.now() - this.#last.at < interval) return
    this.#running = this.#commit(boundary).then(
      () => {
        this.#running = undefined
      },
      (error: unknown) => {
        this.#failure = { error }
        this.stop.abort(error)
      },
    )
  }

  async commitRest(): Promise<void> {
    await this.#running
    if (this.#failure) throw this.#failure.error
    // Even with no new bytes: the commit records the activity that expiry counts from.
    await this.#commit()
  }

  async #commit(boundary?: number): Promise<void> {
    const progress = this.#inspector.take(boundary)
    this.#last = { offset: progress.offset, at: Date.now() }
    await this.#writer.commit(progress)
    this.#onCommit()
  }
}
