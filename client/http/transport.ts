/** HTTP for the library: redirects, failures, and who may see credentials. */

import { createHash } from 'node:crypto'
import type { Readable } from 'node:stream'
import { codeOf } from '../../platform/system-error.js'
import { http } from '../../platform/tuning/node-http.js'
import { messageOf, printable } from '../../protocol/text.js'
import { MiB, sha256OfDigestField, USER_AGENT } from '../../protocol/wire.js'
import { LonghaulError } from '../errors.js'
import type { Settings } from '../settings.js'
import { term } from '../terms.js'
import { Agents } from './agent.js'
import { Answer } from './answer.js'
import type { Request, Response, Transport } from './messages.js'
import { provisional, TransientError } from './retry.js'
import { Silence, StallTimeouts } from './stall-watch.js'
import { decodeLeniently, isUrl, resolveUrl } from './urls.js'

const MOST_REDIRECTS = 10
const LARGEST_ANSWER = 128 * MiB
/** undici's parser gives these errors no code. */
const BAD_FRAMING = /HTTP\/1\.1 protocol .*(Content-Length|Transfer-Encoding)/i

const UNREACHED: Record<string, string> = {
  ECONNREFUSED: 'the connection was refused',
  ENOTFOUND: 'its name is not known',
  EAI_AGAIN: 'its name could not be looked up',
  EHOSTUNREACH: 'there is no route to it',
  ENETUNREACH: 'the network is unreachable',
  UND_ERR_CONNECT_TIMEOUT: 'it did not accept the connection in time',
}

export class NodeTransport implements Transport {
  readonly known = new Set<string>()
  readonly packing = new Set<string>()
  uploadRate: number | undefined
  readonly #agents: Agents
  readonly #answered = new Set<string>()
  readonly #timeouts: StallTimeouts

  constructor(private readonly settings: Settings) {
    this.#agents = new Agents(settings)
    this.#timeouts = new StallTimeouts(settings.stallTimeout)
  }

  async send(request: Request, home: string, signal: AbortSignal): Promise<Response> {
    let { url, method, body } = request
    for (let redirects = 0; ; redirects++) {
      const headers = { ...this.#credentialsFor(url, home), ...request.headers }
      const response = await this.#sendOnce({ ...request, method, url, headers, body }, signal).catch(
        (error: unknown) => {
          // A server that has been trusted does not become another. Something is answering in its place.
          const hasAnswered =
            this.#answered.has(url.origin) || (redirects > 0 && this.known.has(request.root?.href ?? ''))
          const isIntercepted =
            hasAnswered && error instanceof LonghaulError && error.code === 'untrusted_certificate'
          throw isIntercepted ? new TransientError(error.message, { cause: error }) : error
        },
      )
      const location = [301, 302, 303, 307, 308].includes(response.status) && response.header('location')
      if (!location) return response
      response.discard()
      const next = URL.canParse(location, url.href) ? resolveUrl(location, url) : undefined
      if (redirects === MOST_REDIRECTS || !next || !isUrl(next.href)) {
        const message = `${url.origin} redirects in a loop, or to something that is not http.`
        const isOutage = request.root && this.known.has(request.root.href)
        throw isOutage ? new TransientError(message) : new LonghaulError('bad_redirect', message)
      }
      if (response.status === 303 && method !== 'HEAD') [method, body] = ['GET', undefined]
      url = next
    }
  }

  hangUp(line: object): void {
    void this.#agents.hangUp(line)
  }

  close(): Promise<void> {
    return this.#agents.close()
  }

  #credentialsFor(url: URL, home: string): Record<string, string> {
    const { token, tokenOrigin = home, headers, serverHeaders } = this.settings
    const basic = Buffer.from(`${decodeLeniently(url.username)}:${decodeLeniently(url.password)}`).toString(
      'base64',
    )
    return {
      'user-agent': USER_AGENT,
      'accept-encoding': 'identity',
      ...(token && url.origin === tokenOrigin && { authorization: `Bearer ${token}` }),
      ...((url.username || url.password) && { authorization: `Basic ${basic}` }),
      ...(url.origin === tokenOrigin && serverHeaders),
      ...(url.origin === home && headers),
    }
  }

  async #sendOnce(request: Request, signal: AbortSignal): Promise<Response> {
    const { method, url, headers, body } = request
    signal.throwIfAborted()
    const wait = this.#timeouts.begin(request, () => answer.status > 0)
    const answer: Answer = new Answer(
      signal,
      this.settings.stallTimeout,
      wait.allowance,
      request.line !== undefined,
    )
    // Kept apart, so that a failure to read our own file is not mistaken for the network's.
    let bodyFailure: unknown
    async function* watched(chunks: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
      const { watch } = answer
      try {
        watch.isHeldUp = true
        for await (const chunk of chunks) {
          watch.isHeldUp = false
          watch.noteActivity()
          yield chunk
          watch.isHeldUp = true
        }
      } catch (error) {
        bodyFailure = error
        throw error
      } finally {
        watch.isHeldUp = false
      }
    }
    const content = body?.()
    const isStream = typeof content === 'object' && Symbol.asyncIterator in content
    const explain = (error: unknown): unknown =>
      signal.aborted ? signal.reason : (bodyFailure ?? this.#explain(error, url))
    const sent = (isStream ? watched(content) : content) as Readable | Buffer | string | undefined
    const path = url.pathname + url.search
    this.#agents
      .for(url, request.line)
      .dispatch(
        { origin: url.origin, path, method, headers, body: sent, headersTimeout: 0, bodyTimeout: 0 },
        answer,
      )
    await wait.until(answer.arrival()).catch((error: unknown) => {
      throw explain(error)
    })
    this.#answered.add(url.origin)
    return wrap(answer, url, explain)
  }

  #explain(error: unknown, url: URL): unknown {
    const code = codeOf(error) ?? codeOf((error as Error).cause) ?? ''
    const detail = printable(messageOf(error))
    const isNew = !this.#answered.has(url.origin)
    if (/CERT|SELF_SIGNED|UNABLE_TO_(VERIFY|GET)/.test(code)) {
      const advice = `For a private CA, pass its certificate with ${term('ca')}.`
      return new LonghaulError('untrusted_certificate', `Cannot trust ${url.origin}: ${detail}. ${advice}`, {
        cause: error,
      })
    }
    if (isNew && (code === 'ERR_SSL_WRONG_VERSION_NUMBER' || code === 'ERR_SSL_PACKET_LENGTH_TOO_LONG')) {
      return new LonghaulError('not_tls', `${url.host} does not speak TLS. Try http:// instead.`, {
        cause: error,
      })
    }
    if (code === 'UND_ERR_INVALID_ARG' || /^Proxy response \(4/.test(detail)) {
      return new LonghaulError('request_refused', `The request to ${url.origin} was not sent: ${detail}.`, {
        cause: error,
      })
    }
    // undici reports any fault in the headers after Content-Length as a body of the wrong length.
    if (BAD_FRAMING.test(detail) || (isNew && code === 'UND_ERR_RES_CONTENT_LENGTH_MISMATCH')) {
      const message = `${url.origin} answers in a way that HTTP forbids, such as with both Content-Length and Transfer-Encoding. Tell its operator; curl may still fetch it.`
      return provisional(new LonghaulError('bad_framing', message, { cause: error }))
    }
    const unreached =
      UNREACHED[code] ?? (isNew && /^HPE_INVALID_CONSTANT/.test(code) ? 'it does not speak HTTP' : undefined)
    if (unreached)
      return new TransientError(`Cannot reach ${url.origin}: ${unreached}.`, {
        isFirstContact: isNew,
        cause: error,
      })
    const what = error instanceof Silence ? 'went silent' : `broke (${detail})`
    return new TransientError(`The connection to ${url.origin} ${what}.`, { cause: error })
  }
}

function wrap(answer: Answer, url: URL, explain: (error: unknown) => unknown): Response {
  const { status, headers } = answer
  const header = (name: string): string | undefined => headers[name]?.toString()
  async function* chunks(): AsyncGenerator<Buffer> {
    try {
      yield* answer.body()
    } catch (error) {
      throw explain(error)
    }
  }
  const bytes = async (): Promise<Buffer> => {
    const pieces: Buffer[] = []
    let length = 0
    for await (const piece of chunks()) {
      length += piece.length
      if (length > (status < 400 ? LARGEST_ANSWER : MiB)) break
      pieces.push(Buffer.from(piece))
    }
    const whole = Buffer.concat(pieces)
    const digest = sha256OfDigestField(header('content-digest'))
    if (!digest || digest === createHash('sha256').update(whole).digest('hex')) return whole
    throw new TransientError(`An answer from ${url.origin} was damaged on the way.`)
  }
  const statusText = http.STATUS_CODES[status] ?? ''
  const text = (): Promise<string> => bytes().then(String)
  return { status, statusText, url, header, chunks, bytes, text, discard: () => answer.discard() }
}
