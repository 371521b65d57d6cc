/** The library's call, as the page and its workers make it. */
import { askJson } from '../client/api/requests.js'
import { hasStatus, LonghaulError, UnavailableError } from '../client/errors.js'
import { Call } from '../client/http/call.js'
import type { Response, Transport } from '../client/http/messages.js'
import { TransientError } from '../client/http/retry.js'
import { Dropped } from '../client/pool/connection.js'
import { messageOf } from '../protocol/text.js'
import type { TreeEntry, TreePage } from '../protocol/tree.js'

export const STALL_TIMEOUT = 30_000
/** A browser opens no more connections than this to a server. */
export const BROWSER_LIMIT = 6
/** This gets a challenge that does not make the browser open its own password dialog. */
export const FROM_A_SCRIPT = { 'x-requested-with': 'longhaul' }

interface Terms {
  root: URL
  transport: Transport
  retryFor: number
  submission?: string
}

export class WatchedCall extends Call {
  /** Why its requests are failing, and since when. */
  readonly trouble: { failure?: { message: string; since: number } }

  constructor({ root, transport, retryFor, submission }: Terms, signal: AbortSignal) {
    const settings = { server: root, stallTimeout: STALL_TIMEOUT } as Call['settings']
    const policy = { retryFor, isChosen: true, notice: (): void => {} }
    const trouble: WatchedCall['trouble'] = {}
    const onOutcome = (outcome: { response: Response } | { error: unknown }): void => {
      if ('response' in outcome) trouble.failure = undefined
      else if (outcome.error instanceof TransientError && !(outcome.error instanceof Dropped))
        trouble.failure = { message: outcome.error.message, since: trouble.failure?.since ?? Date.now() }
    }
    super({ settings, transport, policy, home: root.origin, onOutcome, submission }, signal)
    this.trouble = trouble
  }
}

/** Every version of every name that starts with `prefix`. */
export async function* entriesUnder(
  call: Call,
  prefix: string,
  root: URL = call.settings.server,
): AsyncGenerator<TreeEntry[]> {
  for (let cursor: string | null = ''; cursor !== null; ) {
    const page: TreePage = await askJson(call, root, `api/tree?${new URLSearchParams({ prefix, cursor })}`)
    yield page.entries
    cursor = page.cursor
  }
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
