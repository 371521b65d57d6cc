/** The way of a byte from the store to the socket. */

import { randomBytes } from 'node:crypto'
import type { Context } from 'koa'
import { cooperate } from '../../platform/cooperate.js'
import { Problem } from '../../protocol/problems.js'
import type { Span } from '../../protocol/wire.js'
import type { Reader } from '../../storage/store.js'
import { channelOf } from '../http/request.js'
import type { Tracker } from '../monitoring/transfers.js'
import { Buffers } from './buffers.js'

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

/** Reads the next buffer while the last is being sent, and no further ahead. */
export async function sendBody(
  ctx: Context,
  pieces: (string | Span)[],
  reader: Reader,
  tracker?: Tracker,
): Promise<void> {
  const { res, req } = ctx
  const socket = channelOf(req)
  ctx.respond = false
  let sending: Promise<void> | undefined
  let sent = (): void => {}
  // A write to a closed socket never calls back.
  const onClose = (): void => sent()
  socket.once('close', onClose)
  const buffers = new Buffers()
  try {
    for (const piece of pieces) {
      if (typeof piece === 'string') {
        res.write(piece)
        continue
      }
      for (let position = piece.start; position < piece.end; ) {
        if (buffers.areScarce) await sending
        // A short answer is one piece of work, for which its request has had a turn already.
        if (sending) await cooperate()
        const buffer = buffers.borrow(piece.end - position)
        const chunk = buffer.subarray(0, piece.end - position)
        await reader.read(chunk, position, piece.end)
        await sending
        if (socket.destroyed) throw new Problem('request_interrupted', 'The client went away.')
        position += chunk.length
        tracker?.moved(chunk.length, position)
        sending = new Promise((resolve) => {
          sent = resolve
          res.write(chunk, (error) => {
            if (!error && !socket.destroyed) buffers.giveBack(buffer)
            resolve()
          })
        })
      }
    }
    res.end()
    await sending
  } finally {
    buffers.close()
    socket.off('close', onClose)
  }
}
