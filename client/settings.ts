/** Options are checked and completed here, once. */

import { homedir } from 'node:os'
import { join } from 'node:path'
import { http } from '../platform/tuning/node-http.js'
import type { AsOf } from '../protocol/history.js'
import { quoted } from '../protocol/text.js'
import { normaliseSha256 } from '../protocol/wire.js'
import { UsageError } from './errors.js'
import { DEFAULT_SERVER, serverRoot } from './http/urls.js'
import type { ClientOptions } from './types.js'

export interface Settings {
  /** Ends in a slash. */
  server: URL
  /** Set if `server` leads into the server's history. */
  asOf?: AsOf
  /** The one origin that may see the token; undefined leaves that to each call. */
  tokenOrigin: string | undefined
  token: string | undefined
  headers: Record<string, string>
  serverHeaders: Record<string, string>
  retryFor: number | undefined
  stallTimeout: number
  stateDir: string
  ca: string | Buffer | undefined
}

export function settle(options: ClientOptions): Settings {
  const server = serverRoot(options.server ?? DEFAULT_SERVER)
  const token = options.token?.trim() || undefined
  if (token && !/^[ -~]+$/.test(token))
    throw new UsageError('The token has characters that no token has. Copy it again.')
  return {
    server,
    tokenOrigin: options.server === undefined ? undefined : server.origin,
    token,
    headers: Object.fromEntries(Object.entries(options.headers ?? {}).map(checkHeader)),
    serverHeaders: Object.fromEntries(Object.entries(options.serverHeaders ?? {}).map(checkHeader)),
    retryFor: amount(options.retryFor, 'retryFor', 0),
    stallTimeout: Math.ceil(Math.min(amount(options.stallTimeout, 'stallTimeout', 1) ?? 30_000, 2 ** 31 - 1)),
    stateDir: options.stateDir ?? defaultStateDir(),
    ca: options.ca,
  }
}

export function amount(
  value: number | undefined,
  name: string,
  least: number,
  most?: number,
): number | undefined {
  if (value === undefined || (typeof value === 'number' && value >= least && value <= (most ?? value)))
    return value
  throw new UsageError(
    `The option ${name} must be a number, ${most ? `from ${least} to ${most}` : `${least} or more`}.`,
  )
}

/** For a new secret. Each of these characters stands for any character that was misread, so other secrets would fit too. */
export function checkExact(secret: string | undefined, what: string): void {
  if (secret !== undefined && /[\ufffd\p{Cs}]/u.test(secret))
    throw new UsageError(
      `The ${what} has characters that were lost in reading it. Type it anew, and save it as UTF-8.`,
    )
}

export function expectedSha256(text: string | undefined): string | undefined {
  const sha256 = text === undefined ? undefined : normaliseSha256(text.trim())
  if (text !== undefined && !sha256) throw new UsageError('The option sha256 must be 64 hex digits.')
  return sha256
}

function checkHeader([name, value]: [string, string]): [string, string] {
  try {
    http.validateHeaderName(name)
    http.validateHeaderValue(name, value)
  } catch {
    throw new UsageError(`The header ${quoted(name)} has characters that HTTP does not allow.`)
  }
  if (/^(content-length|transfer-encoding|connection|expect|upgrade|keep-alive|range)$/i.test(name)) {
    throw new UsageError(`The header ${quoted(name)} is set by the transfer itself.`)
  }
  return [name.toLowerCase(), value]
}

function defaultStateDir(): string {
  const { LONGHAUL_STATE_DIR, XDG_STATE_HOME, LOCALAPPDATA } = process.env
  if (LONGHAUL_STATE_DIR) return LONGHAUL_STATE_DIR
  if (XDG_STATE_HOME) return join(XDG_STATE_HOME, 'longhaul')
  if (process.platform === 'win32' && LOCALAPPDATA) return join(LOCALAPPDATA, 'longhaul')
  return join(
    homedir(),
    process.platform === 'darwin' ? 'Library/Application Support' : '.local/state',
    'longhaul',
  )
}
