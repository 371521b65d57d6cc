/** Writing answers. */
import { createHash } from 'node:crypto'
import type { Context } from 'koa'
import { digestField } from '../../protocol/wire.js'

/** Requests whose sender waits for `100 Continue`, which we hold back until we want the body. */
export const awaitingContinue = new WeakSet<Context['req']>()

export function inviteBody(ctx: Context): void {
  if (awaitingContinue.delete(ctx.req)) ctx.res.writeContinue()
}

export function setContentDigest(ctx: Context, body: Buffer): void {
  ctx.set('content-digest', digestField(createHash('sha256').update(body).digest('hex')))
}

/**
 * The function returned sets `Server-Timing`, so that a client can tell our time from the network's. `work` counts from
 * `workingSince`, and `busy` is the event loop's time since this call.
 */
export function startTiming(ctx: Context): (workingSince?: number) => void {
  const loop = performance.eventLoopUtilization()
  return (workingSince = performance.now()) => {
    const work = performance.now() - workingSince
    const busy = performance.eventLoopUtilization(loop).active
    ctx.set('server-timing', `work;dur=${Math.round(work)}, busy;dur=${Math.round(busy)}`)
  }
}

export function sendJson(ctx: Context, value: unknown, status = 200): void {
  sendJsonText(ctx, JSON.stringify(value), status)
}

/** For a page of records, which can take long to write out. `files` are each in JSON already. */
export function sendFiles(
  ctx: Context,
  files: string[],
  rest: { cursor: string | null; [more: string]: unknown },
): void {
  sendJsonText(ctx, `{"files":[${files.join()}],${JSON.stringify(rest).slice(1)}`, 200)
}

function sendJsonText(ctx: Context, text: string, status: number): void {
  const body = Buffer.from(`${text}\n`)
  ctx.status = status
  ctx.set({ 'content-type': 'application/json', 'cache-control': 'no-store' })
  setContentDigest(ctx, body)
  ctx.body = body
}

/** Takes the response from Koa, to write it piece by piece. */
export function startStream(ctx: Context, type: string): void {
  ctx.status = 200
  ctx.respond = false
  // The last header stops nginx from holding the pieces back.
  ctx.set({ 'content-type': type, 'cache-control': 'no-store, no-transform', 'x-accel-buffering': 'no' })
  ctx.res.flushHeaders()
}
