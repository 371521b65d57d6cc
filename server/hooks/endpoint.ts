import { createHmac } from 'node:crypto'

const TIMEOUT = 15_000
const MOST_REDIRECTS = 10
const LONGEST_REPLY = 64 * 1024

/** The operator's receiver. Requests to it are signed as the Standard Webhooks specification describes. */
export class HookEndpoint {
  readonly #url: URL
  readonly #key: Buffer
  readonly #credentials: Record<string, string> = {}

  constructor(url: string, secret: string) {
    this.#url = new URL(url)
    this.#key = secret.startsWith('whsec_') ? Buffer.from(secret.slice(6), 'base64') : Buffer.from(secret)
    if (this.#url.username) {
      const credentials = decodeURIComponent(`${this.#url.username}:${this.#url.password}`)
      this.#credentials.authorization = `Basic ${Buffer.from(credentials).toString('base64')}`
      this.#url.username = this.#url.password = ''
    }
  }

  /** Returns the body of a 2xx answer, and throws for anything else. */
  async send(id: string, payload: { Type: string }, signal?: AbortSignal): Promise<string> {
    const body = JSON.stringify(payload)
    const timestamp = String(Math.floor(Date.now() / 1000))
    const signature = createHmac('sha256', this.#key).update(`${id}.${timestamp}.${body}`).digest('base64')
    const stop = new AbortController()
    const abort = (): void => stop.abort(new Error('the receiver did not answer in time'))
    const timer = setTimeout(abort, TIMEOUT)
    signal?.addEventListener('abort', abort)
    try {
      const headers = {
        'content-type': 'application/json',
        'hook-name': payload.Type,
        'webhook-id': id,
        'webhook-timestamp': timestamp,
        'webhook-signature': `v1,${signature}`,
      }
      const response = await this.#post(headers, body, stop.signal)
      const chunks: Uint8Array[] = []
      let length = 0
      for await (const chunk of response.body ?? []) {
        length += chunk.length
        if (length > LONGEST_REPLY) break
        chunks.push(chunk)
      }
      if (!response.ok) throw new Error(`the receiver answered ${response.status}`)
      return Buffer.concat(chunks).toString()
    } finally {
      clearTimeout(timer)
      signal?.removeEventListener('abort', abort)
    }
  }

  /** Follows the redirects that keep the body. After the others, a 200 would be about something else. */
  async #post(headers: Record<string, string>, body: string, signal: AbortSignal): Promise<Response> {
    for (let url = this.#url, redirects = 0; ; redirects++) {
      const all = { ...headers, ...(url.origin === this.#url.origin && this.#credentials) }
      const response = await fetch(url, { method: 'POST', headers: all, body, redirect: 'manual', signal })
      const location = [307, 308].includes(response.status) && response.headers.get('location')
      if (!location || redirects === MOST_REDIRECTS) return response
      await response.body?.cancel()
      url = new URL(location, url)
    }
  }
}
