import type { Context } from 'koa'
import { Problem } from '../../protocol/problems.js'
import { KiB, LIMITS } from '../../protocol/wire.js'
import { inviteBody } from './respond.js'

const PAGE_SIZE = 100
const LONGEST_JSON_BODY = 256 * KiB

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

/** The body's media type, in lower case and without its parameters. */
export function contentTypeOf(ctx: Context): string {
  return ctx.request.type.trim().toLowerCase()
}

/** Zero if it is not there. */
export function wholeNumberIn(body: Record<string, unknown>, name: string): number {
  const value = body[name] ?? 0
  if (Number.isSafeInteger(value) && (value as number) >= 0) return value as number
  throw new Problem('bad_request', `${name} must be a whole number, zero or more.`)
}
