/** Tells a link's history which bytes one answer has carried. */
import type { Span } from '../../protocol/wire.js'
import { HEADER } from '../../protocol/wire.js'
import { clientAddress } from '../http/addresses.js'
import type { Exchange } from '../http/exchange.js'
import { channelOf } from '../http/request.js'
import type { Tracker } from '../monitoring/transfers.js'
import type { Services } from '../services.js'
import type { Visitor } from '../shares/link-history.js'

/** A short answer fits the system's buffers whole. A receiver who cancels it shows only by resetting the connection. */
const CONFIRM_AFTER = 15_000
const LONGEST_AGENT = 200

export interface VisitRecorder {
  /** These bytes have been handed to the network. */
  sent(span: Span): void
  /** The answer has ended, whole or not. */
  end(): void
}

export function visitorOf(
  { ctx }: Exchange,
  { settings }: Services,
  what: Omit<Visitor, 'address' | 'userAgent'>,
): Visitor {
  return {
    ...what,
    address: clientAddress(ctx, settings),
    userAgent: ctx.get('user-agent').slice(0, LONGEST_AGENT),
  }
}

/** Undefined for an answer that is nobody's download. The byte before `last` counts only once the answer is known to be whole. */
export function visitRecorderFor(
  exchange: Exchange,
  services: Services,
  what: Pick<Visitor, 'kind' | 'part' | 'size'>,
  last: number,
): VisitRecorder | undefined {
  const { ctx, caller } = exchange
  const { link } = caller
  if (!link || link.isPrivate || ctx.query.preview) return undefined
  const { linkHistories } = services
  const visitor = visitorOf(exchange, services, what)
  const channel = channelOf(ctx.req)
  const bytesRead = (): number => ('bytesRead' in channel ? channel.bytesRead : 0)
  let hasReachedLast = false
  const settle = (isWhole: boolean): void => {
    if (isWhole) linkHistories.add(link, visitor, { start: last - 1, end: last })
  }
  linkHistories.add(link, visitor)
  return {
    sent({ start, end }) {
      hasReachedLast ||= end === last && start < end
      linkHistories.add(link, visitor, { start, end: end === last ? end - 1 : end })
    },
    end() {
      if (!hasReachedLast) return
      // A pool drops a connection once it has what it wants of it.
      if (!ctx.res.writableEnded || ctx.get(HEADER.piece)) return settle(ctx.get(HEADER.piece) !== '')
      const readBefore = bytesRead()
      const decide = (wasReset: unknown = false): void => {
        clearTimeout(timer)
        channel.off('close', decide)
        linkHistories.unconfirmed.delete(decide)
        // A client that has asked for more has read this.
        settle(wasReset !== true || bytesRead() > readBefore)
      }
      const timer = setTimeout(decide, CONFIRM_AFTER).unref()
      channel.once('close', decide)
      linkHistories.unconfirmed.add(decide)
    },
  }
}

/** A tracker that tells `recorder` too. Its positions lie `offset` into what the recorder counts. */
export function withRecorder(tracker: Tracker, recorder: VisitRecorder | undefined, offset = 0): Tracker {
  if (!recorder) return tracker
  return {
    moved(bytes, position) {
      tracker.moved(bytes, position)
      recorder.sent({ start: offset + position - bytes, end: offset + position })
    },
    end() {
      tracker.end()
      recorder.end()
    },
  }
}
