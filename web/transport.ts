/** The library's requests, made by a browser. Only XMLHttpRequest tells how much of a body has left. */
import type { Request, Response, Transport } from '../client/http/messages.js'
import { TransientError } from '../client/http/retry.js'
import { Silence, StallTimeouts, StallWatch } from '../client/http/stall-watch.js'
import { onAbort } from '../platform/concurrency.js'
import { FROM_A_SCRIPT, STALL_TIMEOUT } from './call.js'

export class BrowserTransport implements Transport {
  readonly known: Set<string>
  readonly packing = new Set<string>()
  uploadRate: number | undefined
  readonly headers: Record<string, string> = { ...FROM_A_SCRIPT }
  readonly #timeouts = new StallTimeouts(STALL_TIMEOUT)

  /** The server at `root` has served this page, so it is Longhaul whoever answers later. */
  constructor(root: string) {
    this.known = new Set([root])
  }

  async send(request: Request, _home: string, signal: AbortSignal): Promise<Response> {
    signal.throwIfAborted()
    const xhr = new XMLHttpRequest()
    xhr.open(request.method, request.url)
    xhr.responseType = 'arraybuffer'
    for (const [name, value] of Object.entries({ ...this.headers, ...request.headers }))
      if (name !== 'content-length') xhr.setRequestHeader(name, value)
    const wait = this.#timeouts.begin(request, () => xhr.status > 0)
    let silence: Silence | undefined
    const watch = new StallWatch(STALL_TIMEOUT, wait.allowance, (heard) => {
      silence = heard
      xhr.abort()
    })
    xhr.onprogress = (): void => watch.noteActivity()
    xhr.upload.onprogress = ({ loaded }): void => {
      watch.noteActivity()
      request.onSent?.(loaded)
    }
    const ending = new Promise<void>((resolve, reject) => {
      xhr.onload = (): void => resolve()
      xhr.onerror = xhr.onabort = (): void => reject(silence)
    })
    xhr.send(request.body?.() as XMLHttpRequestBodyInit | undefined)
    const unlink = onAbort(signal, () => xhr.abort())
    try {
      await wait.until(ending)
    } catch (cause) {
      signal.throwIfAborted()
      throw new TransientError(
        cause instanceof Silence ? 'The connection went silent.' : 'The server cannot be reached.',
        { cause },
      )
    } finally {
      watch.stop()
      unlink()
    }
    return responseOf(xhr)
  }
}

function responseOf(xhr: XMLHttpRequest): Response {
  // The code that the page shares uses only what a Uint8Array has.
  const body = new Uint8Array(xhr.response) as Buffer
  return {
    status: xhr.status,
    statusText: xhr.statusText,
    url: new URL(xhr.responseURL),
    header: (name) => xhr.getResponseHeader(name) ?? undefined,
    async *chunks() {
      yield body
    },
    bytes: async () => body,
    text: async () => new TextDecoder().decode(body),
    discard: () => {},
  }
}
