/** Requests to the server. Under a link they go through the link, since every URL is relative to the page. */
import { HEADER } from '../protocol/wire.js'

export const ROOT: string = location.origin + location.pathname.replace(/\/?$/, '/')
/** Asks the server for a challenge that does not make the browser open its own password dialog. */
export const FROM_SCRIPT: Record<string, string> = { 'x-requested-with': 'longhaul' }

const TIMEOUT = 30_000

export class RequestError extends Error {
  /** 0 where no answer came. */
  readonly status: number
  /** Set when the answer is Longhaul's own, and not a proxy's. */
  readonly code: string | undefined
  readonly retryAfter: number

  constructor(status = 0, header: (name: string) => string | null | undefined = () => null, body = '') {
    super(
      status === 0 ? 'The server cannot be reached.' : (detailIn(body) ?? `The server answered ${status}.`),
    )
    this.status = status
    this.code = header(HEADER.problem) ?? undefined
    this.retryAfter = Number(header('retry-after')) * 1000 || 0
  }

  get mayPass(): boolean {
    const isBusy = this.status >= 500 && this.status !== 507
    return isBusy || [0, 408, 409, 423, 429, 460].includes(this.status) || this.code === 'request_interrupted'
  }
}

function detailIn(body: string): string | undefined {
  try {
    return JSON.parse(body).detail
  } catch {
    return /^\s*(<|$)/.test(body) ? undefined : body.slice(0, 300)
  }
}

export async function request(path: string, init: RequestInit = {}): Promise<Response> {
  const signal = AbortSignal.any([AbortSignal.timeout(TIMEOUT), ...(init.signal ? [init.signal] : [])])
  const headers = { ...FROM_SCRIPT, ...init.headers }
  const response = await fetch(ROOT + path, { cache: 'no-store', ...init, headers, signal }).catch(
    unreachable,
  )
  if (response.ok) return response
  throw new RequestError(
    response.status,
    (name) => response.headers.get(name),
    await response.text().catch(() => ''),
  )
}

export async function requestJson<T>(path: string, init?: RequestInit): Promise<T> {
  return (await request(path, init)).json().catch(unreachable)
}

export function unreachable(): never {
  throw new RequestError()
}

export function filePath(id: string): string {
  return `files/${encodeURIComponent(id)}`
}
