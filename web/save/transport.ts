/** The library's requests, for downloads. Only `fetch` passes an answer on as it comes, and no faster than it is taken. */

import type { Request, Response, Transport } from '../../client/http/messages.js'
import { TransientError } from '../../client/http/retry.js'
import { StallWatch } from '../../client/http/stall-watch.js'
import { onAbort } from '../../platform/concurrency.js'
import { KiB } from '../../protocol/wire.js'
import { FROM_A_SCRIPT, STALL_TIMEOUT } from '../call.js'
import { piecesIn } from '../reading.js'

const CHUNK = 256 * KiB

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
      throw new TransientError('The server cannot be reached.', { cause })
    }
    const response = await fetch(url, {
      method,
      headers: { ...FROM_A_SCRIPT, ...headers },
      body: body?.() as string | undefined,
      // The cache would make the ranges of one file wait for each other, and store them all.
      cache: 'no-store',
      signal: stop.signal,
    }).catch(fail)
    /** Each is valid only until the next is asked for. */
    async function* chunks(): AsyncGenerator<Buffer> {
      try {
        for await (const bytes of response.body ? piecesIn(response.body, CHUNK) : []) {
          watch.noteActivity()
          watch.isHeldUp = true
          yield Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length)
          watch.isHeldUp = false
        }
      } catch (cause) {
        fail(cause)
      } finally {
        end()
      }
    }
    const bytes = async (): Promise<Buffer> => {
      const all: Buffer[] = []
      for await (const chunk of chunks()) all.push(Buffer.from(chunk))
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
