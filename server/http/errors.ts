/** The one place that decides what a client learns of an error. */

import { STATUS_CODES, validateHeaderName, validateHeaderValue } from 'node:http'
import type { Context } from 'koa'
import { codeOf, isDiskFull } from '../../platform/system-error.js'
import { Problem, type ProblemBody, unavailable } from '../../protocol/problems.js'
import { HEADER } from '../../protocol/wire.js'
import { HookRejection } from '../hooks/hooks.js'
import { bodyLengthOf, isHttp2 } from './request.js'
import { awaitingContinue } from './respond.js'

const CONTENT_HEADERS = [
  'content-range',
  'content-disposition',
  'content-digest',
  'repr-digest',
  'etag',
  'last-modified',
  HEADER.packed,
]
const FRAMING_HEADERS = ['content-length', 'transfer-encoding', 'connection']
/** How long we go on reading a body that we have refused. */
const LINGER = 2000

export function problemOf(error: unknown): Problem {
  if (error instanceof Problem) return error
  const options = { cause: error }
  if (isDiskFull(error)) {
    return new Problem(
      'storage_full',
      "The server's disk is full. Progress is kept: free some space and resume.",
      options,
    )
  }
  const code = codeOf(error)
  if (code === 'EFBIG')
    return new Problem('too_large', "The server's file system cannot hold a file this large.", options)
  if (code === 'ECONNRESET') return new Problem('request_interrupted', 'The connection ended early.')
  if (code === 'EMFILE' || code === 'ENFILE')
    return unavailable('The server has too many files open. Try again shortly.', error)
  return new Problem(
    'internal_error',
    'The server failed. Its log has the cause, under this request id.',
    options,
  )
}

/** How much room there is, is the owner's business, and a guest can make none. */
export function forGuest(problem: Problem): Problem {
  if (problem.code !== 'quota_exceeded' && problem.code !== 'storage_full') return problem
  return new Problem(
    problem.code,
    'There is no room for this at the other end. Ask whoever invited you to make some, and try again.',
  )
}

/** 460 is tus's own, and a hook may choose any status. */
function titleOf(status: number): string {
  return STATUS_CODES[status] ?? (status === 460 ? 'Checksum Mismatch' : 'Refused')
}

export function problemText(problem: Problem): string {
  const { status, code, message: detail } = problem
  const body: ProblemBody = { title: titleOf(status), status, code, detail }
  return `${JSON.stringify(body)}\n`
}

/** Sets headers that a hook's receiver chose, leaving out any that would break the response. */
export function setForeignHeaders(ctx: Context, headers: Record<string, string>): void {
  for (const [name, value] of Object.entries(headers)) {
    try {
      validateHeaderName(name)
      validateHeaderValue(name, value)
    } catch {
      continue
    }
    if (!FRAMING_HEADERS.includes(name.toLowerCase())) ctx.set(name, String(value))
  }
}

export function sendProblem(ctx: Context, problem: Problem): void {
  const { req, res } = ctx
  ctx.respond = false
  // Once bytes are out, only a broken connection can tell the client that they are not all.
  if (res.headersSent) return void res.destroy()

  const ownBody = problem instanceof HookRejection ? problem.body : undefined
  const body = Buffer.from(ownBody ?? problemText(problem))
  for (const name of CONTENT_HEADERS) res.removeHeader(name)
  res.setHeader('content-type', ownBody ? 'text/plain; charset=utf-8' : 'application/problem+json')
  setForeignHeaders(ctx, problem.headers)
  ctx.set({
    'content-length': String(body.length),
    'cache-control': 'no-store',
    [HEADER.problem]: problem.code,
  })
  if (ctx.method === 'HEAD') ctx.set(HEADER.detail, encodeURI(Buffer.from(problem.message).toString()))
  // HTTP/2 ends one stream without harm to the answer.
  if (isHttp2(req)) return void res.writeHead(problem.status).end(body)
  const isBodyComing = !req.complete && bodyLengthOf(req) !== 0
  if (isBodyComing) res.setHeader('connection', 'close')
  res.writeHead(problem.status, titleOf(problem.status))
  req.resume()
  if (!isBodyComing || req.destroyed || awaitingContinue.has(req)) return void res.end(body)

  // Closing on unread bytes resets the connection, and the reset would overtake this answer.
  res.write(body)
  const end = (): void => {
    clearTimeout(timer)
    res.end()
  }
  const timer = setTimeout(end, LINGER).unref()
  req.once('end', end).once('close', end)
}
