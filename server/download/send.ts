/** The way of a byte from the store to the socket. */

import { randomBytes } from 'node:crypto'
import type { Context } from 'koa'
import type { Span } from '../../protocol/wire.js'
import type { Reader } from '../../storage/store.js'
import type { Exchange } from '../http/exchange.js'
import { channelOf } from '../http/request.js'
import type { Tracker } from '../monitoring/transfers.js'
import { checkOpen, clientGone, readAhead } from './read-ahead.js'

export interface Content {
  type: string
  /** How much can be read. */
  length: number
  /** The whole size, for `Content-Range`; null while it is unknown. */
  size: number | null
}

/** Sets the status and the headers that describe the body, and returns the body as text and spans. */
export function planBody(ctx: Context, content: Content, spans: Span[] | undefined): (string | Span)[] {
  const rangeOf = ({ start, end }: Span): string => `bytes ${start}-${end - 1}/${content.size ?? '*'}`
  let pieces: (string | Span)[] = spans ?? [{ start: 0, end: content.length }]
  let type = content.type
  if (spans && spans.length > 1) {
    const boundary = randomBytes(16).toString('hex')
    const heading = (span: Span): string =>
      `\r\n--${boundary}\r\nContent-Type: ${content.type}\r\nContent-Range: ${rangeOf(span)}\r\n\r\n`
    pieces = [...spans.flatMap((span) => [heading(span), span]), `\r\n--${boundary}--\r\n`]
    type = `multipart/byteranges; boundary=${boundary}`
  } else if (spans?.[0]) ctx.res.setHeader('content-range', rangeOf(spans[0]))
  const length = pieces.reduce(
    (sum, piece) => sum + (typeof piece === 'string' ? piece.length : piece.end - piece.start),
    0,
  )
  ctx.status = spans ? 206 : 200
  ctx.res.setHeader('content-type', type)
  ctx.res.setHeader('content-length', length)
  ctx.res.setHeader('accept-ranges', 'bytes')
  return pieces
}

export function sendBody(
  { ctx, party }: Exchange,
  pieces: (string | Span)[],
  reader: Reader,
  tracker?: Tracker,
): Promise<void> {
  return respondBy(ctx, async (write) => {
    for (const piece of pieces) {
      if (typeof piece === 'string') {
        ctx.res.write(piece)
        continue
      }
      for await (const { bytes, end } of readAhead(reader, [piece], channelOf(ctx.req), party)) {
        tracker?.moved(bytes.length, end)
        await write(bytes)
      }
    }
  })
}

/** Has `fill` write the whole body. A write returns once its bytes are sent, or the socket has closed. */
export async function respondBy(
  ctx: Context,
  fill: (write: (bytes: Buffer) => Promise<void>) => Promise<void>,
): Promise<void> {
  const { res, req } = ctx
  const socket = channelOf(req)
  ctx.respond = false
  let sent = (): void => {}
  // A write to a closed socket never calls back.
  const onClose = (): void => sent()
  const write = (bytes: Buffer): Promise<void> =>
    new Promise((resolve, reject) => {
      checkOpen(socket)
      sent = resolve
      res.write(bytes, (error) => (error ? reject(clientGone()) : resolve()))
    })
  socket.once('close', onClose)
  try {
    await fill(write)
    res.end()
  } finally {
    socket.off('close', onClose)
  }
}
