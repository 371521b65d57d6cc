/**
 * The way of a byte from the socket to the store. The body's chunks are gathered, written, and checked against their
 * checksums. Meanwhile, the bytes that have passed the check are committed every so often: flushed, and only then counted in
 * the offset. However the request ends, one last commit keeps all that could be trusted.
 */

import { onAbort } from '../../platform/concurrency.js'
import { freeChunks } from '../../platform/tuning/free-chunks.js'
import { MiB } from '../../protocol/wire.js'
import type { Lease, Writer } from '../../storage/store.js'
import { reservedSizeOf } from '../../storage/upload.js'
import type { History } from '../history/history.js'
import type { TransferMonitor } from '../monitoring/transfers.js'
import type { Admission } from './admission.js'
import { BodyValidator } from './body-validator.js'
import { coalesce } from './coalesce.js'
import type { Body, Sender } from './inputs.js'
import type { Lifecycle } from './lifecycle.js'
import { TooLong } from './refusals.js'

const RESERVATION_STEP = 16 * MiB

export class Receiver {
  constructor(
    private readonly admission: Admission,
    private readonly lifecycle: Lifecycle,
    private readonly monitor: TransferMonitor,
    private readonly history: History,
  ) {}

  /** Appends `body` to the upload. Whatever happens, what could be trusted is durable when it settles. */
  async receive(sender: Sender, lease: Lease, body: Body): Promise<void> {
    const validator = new BodyValidator(lease.upload, body)
    const writer = await this.history.withRoom(() => lease.openWriter(), sender.onGaveWay)
    await this.#write(sender, lease, body, writer, validator).catch(async (error: unknown) => {
      throw await this.history.afterFailure(error, sender.onGaveWay)
    })
  }

  async #write(
    sender: Sender,
    lease: Lease,
    body: Body,
    writer: Writer,
    validator: BodyValidator,
  ): Promise<void> {
    const { id, size, offset } = lease.upload
    const committer = new Committer(writer, validator, size, () => {
      this.lifecycle.tell('progress', lease.upload)
      body.onCommit?.(lease.upload)
    })
    const tracker = this.monitor.track(id, 'upload', offset)
    const unlink = onAbort(lease.signal, () => committer.stop.abort(lease.signal.reason))
    body.onWanted?.()
    try {
      for await (const chunks of coalesce(body, committer.stop.signal, {
        quietAfter: writer.cadence.interval,
      })) {
        const length = chunks.reduce((sum, chunk) => sum + chunk.length, 0)
        if (size === null) await this.#reserve(sender, lease, validator.received + length)
        else if (validator.received + length > size) {
          validator.distrust()
          throw new TooLong(size)
        }
        await writer.write(chunks)
        validator.add(chunks)
        if (body.ownsChunks) freeChunks(chunks)
        tracker.moved(length, validator.received)
        committer.commitIfDue()
      }
      validator.end()
    } finally {
      unlink()
      tracker.end()
      await committer.commitRest().finally(() => writer.close())
    }
  }

  /** A small file's whole body, checked, in memory. */
  async gather(body: Body, signal: AbortSignal): Promise<Buffer> {
    const validator = new BodyValidator({ offset: 0, tailSum: 0 }, body)
    const pieces: Buffer[] = []
    body.onWanted?.()
    for await (const chunks of coalesce(body, signal)) pieces.push(Buffer.concat(chunks))
    validator.add(pieces)
    validator.end()
    this.monitor.totals.upload += validator.received
    return Buffer.concat(pieces)
  }

  /** For a body of unknown length to an upload that has all of its `size`. */
  async expectNothing(body: Body, size: number, signal: AbortSignal): Promise<void> {
    body.onWanted?.()
    for await (const chunks of coalesce(body, signal)) if (chunks.length > 0) throw new TooLong(size)
  }

  /** An upload of unknown length reserves its room as it grows: in large steps while they fit. */
  async #reserve(sender: Sender, lease: Lease, length: number): Promise<void> {
    this.admission.checkSize(length)
    if (length <= reservedSizeOf(lease.upload)) return
    const quotas = await this.admission.quotasFor(sender.caller, lease.upload)
    const step = Math.min(RESERVATION_STEP, length)
    await lease
      .reserve(length + step, quotas)
      .catch(() => this.history.withRoom(() => lease.reserve(length, quotas), sender.onGaveWay))
  }
}

/** Commits in the background while bytes flow, so that the last flush is short and a crash costs little. */
class Committer {
  /** Aborted to stop receiving. A failed commit does so, because no later flush may vouch for its bytes. */
  readonly stop = new AbortController()
  #last: { offset: number; at: number }
  #running: Promise<void> | undefined
  #failure: { error: unknown } | undefined

  constructor(
    private readonly writer: Writer,
    private readonly validator: BodyValidator,
    private readonly size: number | null,
    private readonly onCommit: () => void,
  ) {
    this.#last = { offset: validator.trusted, at: Date.now() }
  }

  commitIfDue(): void {
    const { trusted } = this.validator
    const gained = trusted - this.#last.offset
    // The last byte waits for the end of the body, which may yet prove too long.
    if (this.#running || this.#failure || gained <= 0 || trusted === this.size) return
    const { bytes, interval } = this.writer.cadence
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
    const progress = this.validator.take(boundary)
    this.#last = { offset: progress.offset, at: Date.now() }
    await this.writer.commit(progress)
    this.onCommit()
  }
}
