/** Requests to the server, under the command's own rules. Through a link they go through the link, since every URL is relative to the page. */

import { askJson } from '../client/api/requests.js'
import { hasStatus, LonghaulError, UnavailableError } from '../client/errors.js'
import { Call } from '../client/http/call.js'
import type { Request, Response } from '../client/http/messages.js'
import { Setback } from '../client/http/retry.js'
import { Dropped } from '../client/pool/connection.js'
import { messageOf } from '../protocol/text.js'
import type { TreeEntry, TreePage } from '../protocol/tree.js'
import { HEADER } from '../protocol/wire.js'
import { BrowserTransport, STALL_TIMEOUT } from './transport.js'

export const ROOT: URL = new URL(location.origin + location.pathname.replace(/\/?$/, '/'))

const QUERY_PATIENCE = 3000
const transport = new BrowserTransport(ROOT.href)

export class PageCall extends Call {
  /** Why its requests are failing, and since when. */
  readonly trouble: { setback?: { message: string; since: number } }

  constructor(signal: AbortSignal = new AbortController().signal, retryFor: number = QUERY_PATIENCE) {
    const settings = { server: ROOT, stallTimeout: STALL_TIMEOUT } as Call['settings']
    const policy = { retryFor, isChosen: true, notice: (): void => {} }
    const trouble: PageCall['trouble'] = {}
    const onOutcome = (outcome: { response: Response } | { error: unknown }): void => {
      if ('response' in outcome) trouble.setback = undefined
      else if (outcome.error instanceof Setback && !(outcome.error instanceof Dropped))
        trouble.setback = { message: outcome.error.message, since: trouble.setback?.since ?? Date.now() }
    }
    super({ settings, transport, policy, home: ROOT.origin, onOutcome }, signal)
    this.trouble = trouble
  }
}

/** From now on the server refuses this page's requests if its cookie has become another user's. */
export function actAs(user: string | null): void {
  transport.headers[HEADER.user] = encodeURIComponent(user ?? '')
}

export function ask<T>(path: string, method?: Request['method'], body?: object): Promise<T> {
  return askJson(new PageCall(), ROOT, path, method, body)
}

/** Every version of every name that starts with `prefix`. */
export async function* entriesUnder(
  call: Call,
  prefix: string,
  root: URL = ROOT,
): AsyncGenerator<TreeEntry[]> {
  for (let cursor: string | null = ''; cursor !== null; ) {
    const page: TreePage = await askJson(call, root, `api/tree?${new URLSearchParams({ prefix, cursor })}`)
    yield page.entries
    cursor = page.cursor
  }
}

export function fileUrl(id: string): string {
  return `${ROOT}files/${encodeURIComponent(id)}`
}

export function hasCode(error: unknown, ...codes: string[]): boolean {
  return error instanceof LonghaulError && codes.includes(error.code)
}

/** The library's advice is for a terminal. */
export function explain(error: unknown): string {
  if (error instanceof UnavailableError) return 'The server cannot be reached.'
  if (hasCode(error, 'password_needed')) return 'Reload this page, and give the password again.'
  return hasStatus(error, 401) ? 'You are signed out. Sign in again.' : messageOf(error)
}
