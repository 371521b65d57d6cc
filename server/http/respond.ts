/** Small things that routes do with a request and its response. */
import { createHash } from 'node:crypto'
import type { Context } from 'koa'
import { Problem } from '../../protocol/problems.js'
import { digestField, KiB, LIMITS } from '../../protocol/wire.js'

const PAGE_SIZE = 100
const LONGEST_JSON_BODY = 256 * KiB

/** Requests whose sender waits for `100 Continue`, which we hold back until we want the body. */
export const awaitingContinue = new WeakSet<Context['req']>()

export function inviteBody(ctx: Context): void {
  if (awaitingContinue.delete(ctx.req)) ctx.res.writeContinue()
}

export function setContentDigest(ctx: Context, body: Buffer): void {
  ctx.set('content-digest', digestField(createHash('sha256').update(body).digest('hex')))
}

/**
 * Lets a client tell the link's time from ours. Returns the way to tell it how long the event loop has been busy since
 * now, and how long we have worked on its request alone since `workingSince`.
 */
export function startTiming(ctx: Context): (workingSince?: number) => void {
  const loop = performance.eventLoopUtilization()
  return (workingSince = performance.now()) => {
    const [work, busy] = [performance.now() - workingSince, performance.eventLoopUtilization(loop).active]
    ctx.set('server-timing', `work;dur=${Math.round(work)}, busy;dur=${Math.round(busy)}`)
  }
}

export function sendJson(ctx: Context, value: unknown, status = 200): void {
  const body = Buffer.from(`${JSON.stringify(value)}\n`)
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

export async function readJson(ctx: Context): Promise<Record<string, unknown>> {
  let value: unknown = (ctx.request as { body?: unknown }).body
  // A host app's body parser may have read it already.
  if (!ctx.req.readableEnded) {
    inviteBody(ctx)
    const chunks: Buffer[] = []
    let length = 0
    for await (const chunk of ctx.req.iterator({ destroyOnReturn: false })) {
      length += chunk.length
      if (length > LONGEST_JSON_BODY) throw new Problem('too_large', 'The JSON body is larger than 256 KiB.')
      chunks.push(chunk)
    }
    try {
      value = JSON.parse(Buffer.concat(chunks).toString() || '{}')
    } catch {
      value = undefined
    }
  }
  if (typeof value !== 'object' || value === null)
    throw new Problem('bad_request', 'The body must be a JSON object.')
  return value as Record<string, unknown>
}

/** A JSON array of strings, of at most a batch's length. */
export function stringsIn(body: Record<string, unknown>, name: string): string[] {
  const list = body[name] ?? []
  if (
    Array.isArray(list) &&
    list.length <= LIMITS.batchFiles &&
    list.every((item) => typeof item === 'string')
  )
    return list
  throw new Problem('bad_request', `${name} must be a list of at most ${LIMITS.batchFiles} strings.`)
}

export async function readIds(ctx: Context): Promise<string[]> {
  const ids = stringsIn(await readJson(ctx), 'ids')
  if (new Set(ids).size === ids.length) return ids
  throw new Problem('bad_request', 'ids must not name a file twice.')
}

export function queryText(ctx: Context, name: string): string | undefined {
  const value = ctx.query[name]
  return (Array.isArray(value) ? value.at(-1) : value) || undefined
}

/** A whole number from a header or a query; undefined where there is none. */
export function countIn(text: string | undefined, what: string): number | undefined {
  if (text === undefined) return undefined
  if (/^\d+$/.test(text)) return Number(text)
  throw new Problem('bad_request', `${what} must be a whole number, zero or more.`)
}

export function headerText(ctx: Context, name: string): string | undefined {
  const value = ctx.req.headers[name]
  return Array.isArray(value) ? value.join(', ') : value
}

export function badCursor(): Problem {
  return new Problem('bad_request', 'cursor must be the one that the previous page gave.')
}

export function limitIn(ctx: Context): number {
  const limit = Math.min(countIn(queryText(ctx, 'limit'), 'limit') ?? PAGE_SIZE, LIMITS.pageSize)
  if (limit > 0) return limit
  throw new Problem('bad_request', 'limit must be at least 1.')
}
