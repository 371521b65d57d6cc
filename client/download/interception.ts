/** Telling a file on another server from what answers in its place, such as a network's login page. */

import { ServerError } from '../errors.js'
import type { Response } from '../http/messages.js'
import { GATEWAY_GRACE, provisional, TransientError } from '../http/retry.js'
import { lastSegment } from '../http/urls.js'
import { term } from '../terms.js'

const PAGE_EXTENSION = /^(|\.\d*|\.([sx]?html?|php\d?|as[hp]x?|jsp|cgi|cfm|pl|do|action))$/i

/** What is known of the real file. */
export interface Likeness {
  pageOrigin?: string
  hasValidator: boolean
}

/** Set for an answer that a browser would show as a page. */
export function pageOriginOf({ header, url }: Response): string | undefined {
  const isHtml = /^\s*(text\/html|application\/xhtml)/i.test(header('content-type') ?? '')
  return isHtml && !/^\s*attachment/i.test(header('content-disposition') ?? '') ? url.origin : undefined
}

/** A new version of a file is served as the old one was. */
export function isUnlike(response: Response, real: Likeness): boolean {
  const origin = pageOriginOf(response)
  const hasValidator = ['etag', 'last-modified', 'repr-digest'].some(response.header)
  return (
    response.status !== 206 &&
    ((origin !== undefined && origin !== real.pageOrigin) || (real.hasValidator && !hasValidator))
  )
}

export function intercepted({ url }: Response, advice = ''): TransientError {
  return new TransientError(
    `${url.origin} sent something else in place of the file, perhaps a network's login page.${advice}`,
  )
}

/** With nothing to compare: a file such as `disk.iso` does not redirect to a page of another name. */
export function refuseRedirectedPage(asked: URL, response: Response, savedAs: string): void {
  const isElsewhere = lastSegment(response.url) !== lastSegment(asked)
  const [, extension = ''] = /[^/\\](\.[^./\\]*)$/.exec(savedAs) ?? []
  if (!pageOriginOf(response) || !isElsewhere || PAGE_EXTENSION.test(extension)) return
  const { message } = intercepted(
    response,
    ` To save that page, give ${term('output')} a name that ends in .html.`,
  )
  throw provisional(new ServerError(response.status, 'not_the_file', message), GATEWAY_GRACE)
}
