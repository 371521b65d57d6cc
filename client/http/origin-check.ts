/** Tells the server's own answers from those of something in between, such as a gateway's 404 or a login page. */

import { HEADER, SANDBOX_POLICY } from '../../protocol/wire.js'
import { ServerError } from '../errors.js'
import { term } from '../terms.js'
import type { Response } from './messages.js'
import { refusalOf } from './refusal.js'
import { GATEWAY_GRACE, provisional, TransientError } from './retry.js'

/** A proxy says these of a request that it will never pass on. */
const ABOUT_THE_REQUEST = [400, 414, 431]

export function isLonghauls({ status, header }: Response): boolean {
  if ([HEADER.server, HEADER.problem, HEADER.record].some(header)) return true
  // The first release has no header of its own on every answer.
  if (header('content-security-policy')?.includes(SANDBOX_POLICY)) return true
  return status < 300 && ['tus-resumable', 'content-digest'].some(header)
}

/** A redirect may move the server, but one that leads to another route of it gets an answer to another question. */
export function isAbout({ url }: Response, asked: URL, root: URL): boolean {
  const route = asked.pathname.startsWith(root.pathname) ? asked.pathname.slice(root.pathname.length) : ''
  return url.pathname.replace(/\/$/, '').endsWith(route.replace(/\/$/, ''))
}

export function notLonghaul(url: URL, status: number): ServerError {
  const advice = `Check ${term('server')}; for another tus server, use ${term('endpoint')}.`
  return new ServerError(
    status,
    'not_longhaul',
    `${url.origin} is not a Longhaul server, or is under another path. ${advice}`,
  )
}

/** The error for an answer without Longhaul's headers. From a server that `isKnown` to be Longhaul, it is an outage. */
export async function foreignAnswer(response: Response, root: URL, isKnown: boolean): Promise<Error> {
  const { status, url } = response
  if (status < 300) response.discard()
  const refusal = status < 300 ? undefined : await refusalOf(response)
  // A cap on bodies is met with smaller ones.
  if (refusal && (refusal instanceof TransientError || status === 413)) return refusal
  if (!isKnown)
    return !refusal || [404, 405, 501].includes(status) ? provisional(notLonghaul(root, status)) : refusal
  if (refusal && ABOUT_THE_REQUEST.includes(status)) return provisional(refusal, GATEWAY_GRACE)
  const what = url.origin === root.origin ? 'Something' : url.origin
  return new TransientError(
    `${what} answered ${status} in place of ${root.origin}: a gateway, or a network's login page.`,
    { status },
  )
}
