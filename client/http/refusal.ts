/** Turns an error response into the error to throw. */

import { printable } from '../../protocol/text.js'
import { HEADER } from '../../protocol/wire.js'
import { IntegrityError, ServerError } from '../errors.js'
import { term } from '../terms.js'
import type { Response } from './messages.js'
import { TransientError } from './retry.js'

const PASSING = [408, 423, 425, 429, 460]
const LASTING = [501, 505, 507]
const DAMAGE = ['upload_damaged', 'digest_mismatch']

export async function refusalOf(response: Response): Promise<Error> {
  const { status } = response
  const code = response.header(HEADER.problem)
  const message = describe(response, code, await response.text().catch(() => ''))
  const isPassing = status >= 500 ? !LASTING.includes(status) : PASSING.includes(status)
  // Waiting will not make a wrong token right.
  if ((isPassing && code !== 'too_many_attempts') || code === 'request_interrupted') {
    return new TransientError(message, { status, retryAfter: delayIn(response.header('retry-after')) })
  }
  if (code && DAMAGE.includes(code)) return new IntegrityError(code, message)
  const way =
    code === 'password_needed'
      ? `Give it with ${term('password')}.`
      : `Give a token with ${term('token')}, and this server's address with ${term('server')}.`
  return new ServerError(status, code ?? `http_${status}`, status === 401 ? `${message} ${way}` : message)
}

function describe(
  { status, statusText, url, header }: Response,
  code: string | undefined,
  body: string,
): string {
  try {
    const detail = decodeURI(header(HEADER.detail) ?? '') || JSON.parse(body).detail
    if (code && typeof detail === 'string') return printable(detail.slice(0, 1000))
  } catch {
    // Not one of our problems, so described by its status.
  }
  const excerpt = /^\s*(<|$)/.test(body) ? '' : `: ${printable(body.trim().slice(0, 200))}`
  return `${url.origin} answered ${status} ${statusText}`.trim() + `${excerpt}.`.replace(/\.\.$/, '.')
}

function delayIn(retryAfter = ''): number {
  const delay = /^\d+$/.test(retryAfter) ? Number(retryAfter) * 1000 : Date.parse(retryAfter) - Date.now()
  return Math.max(0, delay || 0)
}
