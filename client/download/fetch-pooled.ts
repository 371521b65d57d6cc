/** Reads spans of a file as one flow, in order: on one of the pool's connections, or in pieces over all that it gives. */
import { Wakeup } from '../../platform/concurrency.js'
import { lengthOf, sliceOf } from '../../protocol/spans.js'
import { HEADER, KiB, type Span } from '../../protocol/wire.js'
import type { Call } from '../http/call.js'
import { type Connection, Dropped } from '../pool/connection.js'
import { isWorthSpreading, PiecesFailed, Spread, type Work } from '../pool/spread.js'
import type { Transfer } from '../transfer/transfer.js'
import { fetchPacked } from './fetch-packed.js'
import type { Remote } from './remote.js'
import { PAGE, ReorderBuffer } from './reorder-buffer.js'

const FIRST_RESPITE = 16 * KiB

/** A piece is valid until the next is asked for, and may hold the end of one span and the start of the next. */
export async function* fetchSpans(
  transfer: Transfer,
  remote: Remote,
  wanted: readonly Span[],
): AsyncGenerator<Buffer> {
  const { call, pool } = transfer
  pool.aimAt(remote.longhaul?.root)
  const maySplit = remote.longhaul ? true : pool.isWide && (await canSplit(call, remote))
  const all = lengthOf(wanted)
  let done = 0
  /** After pieces have failed, an ordinary request goes this far: the further, the more often they have brought nothing. */
  const respite = { until: 0, length: FIRST_RESPITE }
  const isWide = (): boolean =>
    maySplit && !remote.mayChange && done >= respite.until && isWorthSpreading(pool, all - done)
  while (done < all) {
    const wasWide = isWide()
    const before = done
    try {
      for await (const bytes of (wasWide ? inPieces : alone)(transfer, remote, sliceOf(wanted, done, all))) {
        done += bytes.length
        yield bytes
        if (!wasWide && isWide()) break
      }
    } catch (error) {
      if (!(error instanceof PiecesFailed)) throw error
      respite.length = done > before ? FIRST_RESPITE : 16 * respite.length
      respite.until = done + respite.length
    }
  }
}

async function canSplit(call: Call, remote: Remote): Promise<boolean> {
  if (remote.takesRanges === false || (remote.version ?? remote.sha256) === undefined) return false
  // Whatever the server says of ranges, the link may have been good for one request only.
  const probe = await call
    .attempt({ method: 'GET', url: remote.url, headers: { range: 'bytes=0-0' } })
    .catch(() => undefined)
  probe?.discard()
  return probe?.status === 206
}

/** It ends early if the pool gives its connection up. */
async function* alone(transfer: Transfer, remote: Remote, spans: Span[]): AsyncGenerator<Buffer> {
  const { call, pool } = transfer
  const connection = await pool.take(call)
  try {
    connection.isWorking = true
    for await (const bytes of fetchPacked({ ...transfer, call: connection.call }, remote, spans)) {
      connection.isWorking = false
      connection.moved(bytes.length)
      yield bytes
      connection.isWorking = true
    }
  } catch (error) {
    if (!(error instanceof Dropped)) throw error
  } finally {
    pool.giveBack(connection)
  }
}

/** It ends early if the pool shrinks to one connection. Positions count through `spans`, laid end to end. */
async function* inPieces(transfer: Transfer, remote: Remote, spans: Span[]): AsyncGenerator<Buffer> {
  const { pool } = transfer
  const { call, end } = transfer.call.child()
  const buffer = new ReorderBuffer(remote.scratchFolder)
  const read = new Wakeup()
  let passedOn = 0
  let shown = 0
  /** Bytes that wait count as progress. Those that are passed on are counted by whoever takes them. */
  const show = (waiting: number): void => {
    transfer.gauge.advance(waiting - shown)
    shown = waiting
  }
  const move = async (connection: Connection, start: number, end: number): Promise<number> => {
    // A last connection does not count against the server's share.
    const headers = remote.longhaul && pool.isWide ? { [HEADER.piece]: '1' } : undefined
    const own = connection.call.once(headers, (response) => pool.hear(response))
    let position = start
    for await (const bytes of fetchPacked({ ...transfer, call: own }, remote, sliceOf(spans, start, end))) {
      connection.isProven = true
      connection.moved(bytes.length)
      spread.progressed()
      await buffer.put(position, bytes)
      show(lengthOf(buffer.received) - passedOn)
      position += bytes.length
    }
    return end - start
  }
  const work: Work = {
    get done() {
      return buffer.received
    },
    end: lengthOf(spans),
    isAllOrNothing: false,
    reach(window, budget) {
      const reach = Math.min(work.end, buffer.position + Math.min(window, buffer.capacity))
      // A window that opens by a little is not worth a request.
      return reach === work.end || reach - spread.frontier >= budget / 4 ? reach : 0
    },
    async prepare({ start, end: limit }, budget) {
      // A page that two pieces share stays in memory until both have reached it.
      const end = Math.min(limit, start + budget - (budget >= PAGE ? (start + budget) % PAGE : 0))
      return { end, move: (connection) => move(connection, start, end) }
    },
    async wait() {
      if (spread.isEnding || spread.frontier === work.end) return false
      await read.wait(call.signal, 100)
      return true
    },
  }
  const spread: Spread = new Spread(call, pool, work)
  const fetching = spread.run().then(
    () => buffer.end(),
    (error: unknown) => buffer.end(error),
  )
  try {
    for await (const bytes of buffer.read()) {
      passedOn += bytes.length
      show(shown - bytes.length)
      yield bytes
      read.wake()
    }
    // Reading the last answer to its end keeps the connection.
    await fetching
  } finally {
    end()
    await fetching
    show(0)
    await buffer.close()
  }
}
