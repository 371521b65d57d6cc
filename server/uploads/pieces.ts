/**
 * Takes an upload's bytes over many connections. Each piece is checked and staged in the upload's window, on
 * whichever server it reaches. One server holds the lease and has `assembler.ts` append the pieces in order, so the
 * offset, checkpoints and followers know nothing of them.
 */
import { onAbort, pause } from '../../platform/concurrency.js'
import { freeChunks } from '../../platform/tuning/free-chunks.js'
import { PIECES, type WindowState } from '../../protocol/pieces.js'
import { noSuchFile, Problem } from '../../protocol/problems.js'
import { firstGapIn, overlaps, withSpan } from '../../protocol/spans.js'
import { formatSize } from '../../protocol/text.js'
import { blockCount, blockOf, type Span } from '../../protocol/wire.js'
import { takenOver } from '../../storage/locks.js'
import type { Store } from '../../storage/store.js'
import type { Upload } from '../../storage/upload.js'
import type { Window } from '../../storage/window.js'
import type { History } from '../history/history.js'
import type { Admission } from './admission.js'
import { type Assembling, assemble } from './assembler.js'
import { BodyValidator } from './body-validator.js'
import { coalesce } from './coalesce.js'
import type { Body, Sender } from './inputs.js'
import { checkAppendable, TooLong } from './refusals.js'
import type { UploadWatcher } from './watcher.js'

/** Another request may be opening the window at this moment. */
const OPENING = { tries: 8, pause: 10 }
const LONGEST_WAIT = 2000
/** How often a piece that takes long looks at its window. */
const LOOK = 2000
/** Nothing of a piece is of use before its end, so its bytes can wait for a write that is worth the while. */
const LINGER = 1000

interface Dependencies extends Assembling {
  store: Store
  admission: Admission
  history: History
  watcher: UploadWatcher
  closing: AbortSignal
}

type Arriving = Span & { stop: AbortController }

export class Pieces {
  /** By upload, oldest first. */
  readonly #arriving = new Map<string, Set<Arriving>>()

  constructor(private readonly deps: Dependencies) {
    deps.store.watch(({ upload, removed }) => {
      if (removed) for (const { stop } of this.#arriving.get(upload.id) ?? []) stop.abort(noSuchFile())
    })
  }

  /** Stages `body`, which belongs at `start`. Of one that breaks off, it keeps the blocks that have proved right. */
  async receive(
    sender: Sender,
    seen: Upload,
    start: number,
    body: Body & { length: number },
  ): Promise<WindowState> {
    const { admission, history } = this.deps
    const span = { start, end: start + body.length }
    checkFit(seen, span)
    admission.checkSize(span.end)
    const window = await this.#windowOf(sender, seen)
    checkRoom(await window.pieces(), seen.offset, span)
    if (seen.size === null) {
      const quotas = await admission.quotasFor(sender.caller, seen)
      await history.withRoom(() => window.reserve(span.end, quotas), sender.onGaveWay)
    }
    await this.#alone(seen.id, span, (signal) => this.#stage(window, seen, span, body, signal)).catch(
      async (error: unknown) => {
        throw await history.afterFailure(error, sender.onGaveWay)
      },
    )
    return span.end === seen.size ? this.report(seen, span.end) : this.#stateOf(seen, window)
  }

  /** If the pieces before `wanted` are all here, it first waits a while for the offset to pass them. */
  async report(seen: Upload, wanted: number): Promise<WindowState> {
    checkAppendable(seen)
    const window = await this.deps.store.findWindow(seen)
    const state = await this.#stateOf(seen, window)
    const [next] = state.held
    if (state.offset >= wanted || !next || next.start > state.offset || next.end < wanted) return state
    window?.nudge(true)
    await this.deps.watcher.until(seen.id, ({ offset }) => offset >= wanted, LONGEST_WAIT)
    return this.#stateOf(seen, window)
  }

  async #stage(window: Window, seen: Upload, span: Span, body: Body, signal: AbortSignal): Promise<void> {
    const { start } = span
    const validator = new BodyValidator({ offset: start, tailSum: 0 }, body)
    const interval = Math.min(LOOK, this.deps.settings.idleTimeout / 4)
    let lookedAt = performance.now()
    let lookedTo = start
    let failure: { error: unknown } | undefined
    async function* checked(): AsyncGenerator<Buffer[]> {
      try {
        body.onWanted?.()
        for await (const chunks of coalesce(body, signal, {
          linger: Math.min(LINGER, interval),
          quietAfter: interval,
        })) {
          if (performance.now() - lookedAt >= interval) {
            // Its room is counted only while its window is open, and a window stays open while bytes arrive.
            if (!(await window.isOpen())) throw misplaced('Its window has closed.')
            if (validator.received > lookedTo || chunks.length > 0) window.nudge(false)
            lookedAt = performance.now()
            lookedTo = validator.received
          }
          const length = chunks.reduce((sum, chunk) => sum + chunk.length, 0)
          if (validator.received + length > span.end) {
            validator.distrust()
            throw wrongLength()
          }
          try {
            validator.add(chunks)
          } finally {
            // They may hold good blocks before a wrong one.
            yield chunks
          }
        }
        if (validator.received < span.end) throw wrongLength()
        validator.end()
      } catch (error) {
        failure = { error }
      }
    }
    const key = await window.stage(span.end - start, checked(), body.ownsChunks ? freeChunks : () => {})
    const end = signal.aborted ? start : validator.trusted
    const sums = (body.blockSums as number[]).slice(0, blockCount(end) - blockOf(start))
    let isKept = false
    try {
      isKept =
        end > start &&
        (await this.#now(seen)).offset <= start &&
        (await window.add({ start, end, key, sums }))
    } finally {
      if (isKept) window.nudge(false)
      else await window.drop([key])
    }
    if (failure) throw failure.error
    if (!isKept) throw misplaced('Other bytes have taken its place, or its window has closed.')
  }

  /** A slow piece may be sent a second time. Further copies end the oldest, so that copies cannot fill the disk. */
  async #alone(id: string, span: Span, work: (signal: AbortSignal) => Promise<void>): Promise<void> {
    const { closing } = this.deps
    const all = this.#arriving.get(id) ?? new Set()
    const rivals = [...all].filter((other) => overlaps(other, span))
    for (const { stop } of rivals.slice(0, -1)) stop.abort(misplaced('It has been sent again.'))
    const own = { ...span, stop: new AbortController() }
    this.#arriving.set(id, all.add(own))
    const unlink = onAbort(closing, () => own.stop.abort(closing.reason))
    try {
      await work(own.stop.signal)
    } finally {
      unlink()
      all.delete(own)
      if (all.size === 0) this.#arriving.delete(id)
    }
  }

  /** A piece never takes an upload from a request that is writing to it. */
  async #windowOf(sender: Sender, seen: Upload): Promise<Window> {
    const { store, closing } = this.deps
    for (let tries = 1; ; tries++) {
      const found = await store.findWindow(seen)
      if (found) return found
      const lease = await store.acquireIfIdle(seen.id)
      if (lease) return assemble(this.deps, sender, seen, lease)
      if (tries === OPENING.tries) throw takenOver()
      await pause(OPENING.pause * tries, closing)
    }
  }

  /** A piece goes only after the offset has passed it, so in this order none is missed. */
  async #stateOf(seen: Upload, window: Window | undefined): Promise<WindowState> {
    const pieces = (await window?.pieces()) ?? []
    const { offset } = await this.#now(seen)
    return { offset, held: pieces.filter(({ end }) => end > offset).reduce<Span[]>(withSpan, []) }
  }

  async #now(seen: Upload): Promise<Upload> {
    const upload = await this.deps.store.get(seen.id)
    if (upload?.createdAt !== seen.createdAt) throw noSuchFile()
    return upload
  }
}

function checkFit(upload: Upload, { start, end }: Span): void {
  const { offset, size } = upload
  checkAppendable(upload)
  if (size !== null && end > size) throw new TooLong(size)
  if (end - start > PIECES.longest)
    throw new Problem('too_large', `A piece can have ${formatSize(PIECES.longest)}.`)
  if (start < offset || end > offset + PIECES.window)
    throw misplaced(`It must lie between the offsets ${offset} and ${offset + PIECES.window}.`)
}

function checkRoom(held: Span[], offset: number, span: Span): void {
  if (held.some((other) => overlaps(other, span))) throw misplaced('It overlaps another.')
  // The others are waiting for this one.
  if (span.start === firstGapIn([{ start: 0, end: offset }, ...held], span.end)?.start) return
  const isTiny = ({ start, end }: Span): boolean => end - start < PIECES.tiny
  // There can be no more of those that join two others than there are others.
  const joins = held.some(({ end }) => end === span.start) && held.some(({ start }) => start === span.end)
  const isOneTooMany = isTiny(span) && !joins && held.filter(isTiny).length >= PIECES.tinyCount
  if (held.length >= PIECES.count || isOneTooMany) throw misplaced('Too many like it are waiting.')
}

function wrongLength(): Problem {
  return new Problem('bad_request', 'The body does not have the length of its piece.')
}

function misplaced(reason: string): Problem {
  return new Problem(
    'piece_misplaced',
    `The piece was not kept. ${reason} Ask what is missing, and send that.`,
  )
}
