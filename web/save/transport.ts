/** The library's requests, for downloads. Only `fetch` passes an answer on as it comes, and no faster than it is taken. */
import type { Request, Response, Transport } from '../../client/http/messages.js'
import { Setback } from '../../client/http/retry.js'
import { StallWatch } from '../../client/http/stall-watch.js'
import { onAbort } from '../../platform/concurrency.js'
import { FROM_A_SCRIPT, STALL_TIMEOUT } from '../call.js'

export class FetchTransport implements Transport {
  readonly known: Set<string>
  readonly packing = new Set<string>()
  uploadRate: number | undefined

  constructor(root: string) {
    this.known = new Set([root])
  }

  async send({ method, url, headers, body }: Request, _home: string, signal: AbortSignal): Promise<Response> {
    signal.throwIfAborted()
    const stop = new AbortController()
    const watch = new StallWatch(
      STALL_TIMEOUT,
      () => 0,
      (silence) => stop.abort(silence),
    )
    const end = (): void => {
      watch.stop()
      unlink()
      stop.abort()
    }
    const unlink = onAbort(signal, end)
    const fail = (cause: unknown): never => {
      end()
      signal.throwIfAborted()
      throw new Setback('The server cannot be reached.', { cause })
    }
    const response = await fetch(url, {
      method,
      headers: { ...FROM_A_SCRIPT, ...headers },
      body: body?.() as string | undefined,
      // The cache would make the ranges of one file wait for each other, and store them all.
      cache: 'no-store',
      signal: stop.signal,
    }).catch(fail)
    async function* chunks(): AsyncGenerator<Buffer> {
      const reader = response.body?.getReader()
      try {
        for (;;) {
          watch.isHeldUp = false
          const bytes = (await reader?.read().catch(fail))?.value
          if (!bytes) return
          watch.stir()
          watch.isHeldUp = true
          yield Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length)
        }
      } finally {
        end()
      }
    }
    const bytes = async (): Promise<Buffer> => {
      const all: Buffer[] = []
      for await (const chunk of chunks()) all.push(chunk)
      return Buffer.concat(all)
    }
    return {
      status: response.status,
      statusText: response.statusText,
      url: new URL(response.url),
      header: (name) => response.headers.get(name) ?? undefined,
      chunks,
      bytes,
      text: async () => new TextDecoder().decode(await bytes()),
      discard: end,
    }
  }
}
