/** Requests to the server, under the command's own rules. Through a link they go through the link, since every URL is relative to the page. */

import { askJson } from '../client/api/requests.js'
import type { Request } from '../client/http/messages.js'
import { HEADER } from '../protocol/wire.js'
import { WatchedCall } from './call.js'
import { BrowserTransport } from './transport.js'

export const ROOT: URL = new URL(location.origin + location.pathname.replace(/\/?$/, '/'))

const RETRY_QUERY_FOR = 3000
const transport = new BrowserTransport(ROOT.href)

export class PageCall extends WatchedCall {
  constructor(
    signal: AbortSignal = new AbortController().signal,
    retryFor: number = RETRY_QUERY_FOR,
    submission?: string,
  ) {
    super({ root: ROOT, transport, retryFor, submission }, signal)
  }
}

/** From now on the server refuses this page's requests if its cookie has become another user's. */
export function actAs(user: string | null): void {
  transport.headers[HEADER.user] = encodeURIComponent(user ?? '')
}

export function ask<T>(path: string, method?: Request['method'], body?: object): Promise<T> {
  return askJson(new PageCall(), ROOT, path, method, body)
}

export function fileUrl(id: string): string {
  return `${ROOT}files/${encodeURIComponent(id)}`
}

/** Hands an address to the browser's own download manager. */
export function download(href: string, name = ''): void {
  Object.assign(document.createElement('a'), { href, download: name }).click()
}
