/** The tus requests, to a Longhaul server or any other. */

import { encodeMetadata, type Metadata } from '../../protocol/metadata.js'
import type { WindowState } from '../../protocol/pieces.js'
import { decodeSums, encodeSums } from '../../protocol/sums.js'
import {
  EXTENSION,
  HEADER,
  PACKED_CONTENT_TYPE,
  PIECES_EXTENSION,
  type Span,
  STAY_HEAD,
  TUS_CONTENT_TYPE,
  TUS_VERSION,
} from '../../protocol/wire.js'
import { contentUrl, type FileAddress } from '../api/requests.js'
import { hasStatus, ServerError } from '../errors.js'
import type { Call } from '../http/call.js'
import type { Request, Response } from '../http/messages.js'
import { notLonghaul } from '../http/origin-check.js'
import { refusalOf } from '../http/refusal.js'
import { provisional, TransientError } from '../http/retry.js'
import { lastSegment, resolveUrl } from '../http/urls.js'
import { term } from '../terms.js'

/** From a server that sends no tus header with its errors, how long a 404 must stand before the upload is taken for lost. */
const UNCONFIRMED_LOSS = 60_000
const TUS = { 'tus-resumable': TUS_VERSION }

/** An upload as the server last described it. */
export interface UploadStatus {
  url: URL
  offset: number
  size: number | null
  tailSum?: number
  sha256?: string
  /** How far past the offset pieces may go. Unset if the server takes none. */
  window?: number
  /** Where a redirect has led, which spares sending each body twice. */
  redirectedTo?: URL
}

export interface Creation {
  /** Makes the request safe to repeat on a Longhaul server. */
  key: string
  metadata: Metadata
  /** Null defers it. A final upload has none. */
  size?: number | null
  concat?: string
  /** The file's SHA-256, by which a Longhaul server may find that it has the bytes already. */
  twin?: string
  /** Left out, and sent afterwards, if a proxy finds it too large. */
  opening?: Payload
}

/** The body of one request. */
export interface Payload {
  length: number
  sums: number[] | undefined
  body: NonNullable<Request['body']>
  /** The whole length, when this is the request that reveals it. */
  total?: number
  rate?: Request['rate']
  onSent?: Request['onSent']
  /** Set if the body is frames that stand for `length` bytes: the file that they copy from, and about how long they are. */
  packed?: { base: string | undefined; cost: number }
}

export class TusServer {
  private constructor(
    readonly endpoint: URL,
    /** Set if the server is Longhaul. */
    readonly root: URL | undefined,
    /** Set if the server wants requests of one size. */
    readonly chunkSize: number | undefined,
  ) {}

  static async find(call: Call, endpoint: URL | undefined, chunkSize?: number): Promise<TusServer> {
    const { server } = call.settings
    if (!endpoint) return new TusServer(new URL('files', server), server, chunkSize)
    const extensions = await extensionsOf(call, endpoint)
    const target = new TusServer(endpoint, undefined, chunkSize)
    const found = extensions.includes(EXTENSION) ? target.asLonghaul() : target
    if (found.root) call.transport.known.add(found.root.href)
    return found
  }

  /** The same server, known to be Longhaul. */
  asLonghaul(): TusServer {
    if (!/\/files\/?$/.test(this.endpoint.pathname)) return this
    const root = new URL(this.endpoint.pathname.replace(/files\/?$/, ''), this.endpoint)
    return new TusServer(new URL('files', root), root, this.chunkSize)
  }

  async takesPieces(call: Call): Promise<boolean> {
    return (await extensionsOf(call, this.endpoint)).includes(PIECES_EXTENSION)
  }

  addressOf(url: URL): FileAddress | undefined {
    return this.root && { root: this.root, id: lastSegment(url) }
  }

  async create(call: Call, creation: Creation): Promise<UploadStatus> {
    return this.#create(call, creation).catch((error: unknown) => {
      if (!creation.opening || !isProxyCap(error)) throw error
      return this.#create(call, { ...creation, opening: undefined })
    })
  }

  #create(call: Call, { key, metadata, size, concat, twin, opening }: Creation): Promise<UploadStatus> {
    const encoded = encodeMetadata(metadata)
    const headers = {
      ...TUS,
      ...(size === null
        ? { 'upload-defer-length': '1' }
        : size !== undefined && { 'upload-length': String(size) }),
      ...(encoded && { 'upload-metadata': encoded }),
      ...(concat && { 'upload-concat': concat }),
      ...(this.root && { [HEADER.uploadKey]: key }),
      ...(this.root && twin && { [HEADER.twin]: twin }),
      ...(opening && headersFor(opening)),
    }
    return call.persist(async () => {
      const { endpoint: url, root } = this
      const response = await call.send({
        method: 'POST',
        url,
        root,
        headers,
        body: opening?.body,
        rate: opening?.rate,
      })
      response.discard()
      if (root && !response.header(HEADER.record)) throw notLonghaul(url, response.status)
      const location = response.header('location')
      if (!location || !URL.canParse(location, response.url.href)) {
        throw new ServerError(
          response.status,
          'not_tus',
          `${this.endpoint.origin} did not create an upload. Check ${term('endpoint')}.`,
        )
      }
      // A server behind a proxy may not know its own address. We know the one that works.
      const given = resolveUrl(location, response.url)
      const address = this.addressOf(given)
      const offset = countIn(response, 'upload-offset') ?? 0
      return {
        url: address ? contentUrl(address) : given,
        offset,
        size: size ?? null,
        sha256: response.header(HEADER.sha256),
        window: this.#windowIn(response),
      }
    })
  }

  /** One attempt. It takes the upload over from any request that is still open. */
  async inspect(call: Call, url: URL): Promise<UploadStatus> {
    const response = await this.#head(call, url)
    response.discard()
    return {
      url,
      offset: offsetIn(response),
      size: countIn(response, 'upload-length') ?? null,
      window: this.#windowIn(response),
      tailSum: decodeSums(response.header(HEADER.tailSum) ?? '')?.[0],
      redirectedTo: response.url,
    }
  }

  /** One attempt. */
  async append(
    call: Call,
    status: UploadStatus,
    payload: Payload,
  ): Promise<UploadStatus & { answer: Response }> {
    const declared = status.size === null ? payload.total : undefined
    const headers = {
      'upload-offset': String(status.offset),
      ...(declared !== undefined && { 'upload-length': String(declared) }),
    }
    const response = await this.#patch(call, status, headers, payload)
    response.discard()
    return {
      url: status.url,
      offset: offsetIn(response),
      size: declared ?? status.size,
      window: status.window,
      answer: response,
      redirectedTo: response.url,
    }
  }

  /** One attempt. Without a payload it only asks what the server has. */
  async sendPiece(
    call: Call,
    status: UploadStatus,
    { start, end }: Span,
    payload?: Payload,
  ): Promise<{ answer: Response; state: WindowState }> {
    const answer = await this.#patch(call, status, { [HEADER.piece]: `${start}-${end}` }, payload)
    const text = await answer.text()
    try {
      const state: WindowState = JSON.parse(text)
      if (state.offset >= 0 && Array.isArray(state.held)) return { answer, state }
    } catch {
      // Refused below, like any other answer that is not one to a piece.
    }
    throw notLonghaul(status.url, answer.status)
  }

  /** Best effort: what cannot be deleted now expires later. */
  abandon(call: Call, url: URL, { ifUnfinished = false } = {}): Promise<void> {
    const headers = { ...TUS, ...(ifUnfinished && this.root && { [HEADER.ifUnfinished]: '1' }) }
    return call.cleanUp((brief) =>
      brief.persist(async () =>
        (await brief.send({ method: 'DELETE', url, root: this.root, headers })).discard(),
      ),
    )
  }

  #patch(
    call: Call,
    status: UploadStatus,
    headers: Record<string, string>,
    payload?: Payload,
  ): Promise<Response> {
    return call.send({
      method: 'PATCH',
      url: status.redirectedTo ?? status.url,
      root: this.root,
      rate: payload?.rate,
      length: payload?.packed?.cost,
      onSent: payload?.onSent,
      headers: { ...TUS, ...(payload && headersFor(payload)), ...headers },
      body: payload?.length ? payload.body : undefined,
    })
  }

  #windowIn(response: Response): number | undefined {
    return this.root && countIn(response, HEADER.window)
  }

  async #head(call: Call, url: URL): Promise<Response> {
    const { root, endpoint } = this
    if (root) return call.send({ method: 'HEAD', url, root, headers: { ...TUS, ...STAY_HEAD } })
    const speaksTus = ({ header }: Response): boolean => ['tus-resumable', 'tus-version'].some(header)
    const response = await call.attempt({ method: 'HEAD', url, headers: TUS })
    if (response.status < 300) return response
    const refusal = await refusalOf(response)
    if (!hasStatus(refusal, 404, 410) || speaksTus(response)) throw refusal
    // That may be a gateway's. It is the server's own if it is said again just after the server has answered.
    const options = await call.attempt({ method: 'OPTIONS', url: endpoint })
    options.discard()
    if (!speaksTus(options)) throw provisional(refusal, UNCONFIRMED_LOSS)
    return call.send({ method: 'HEAD', url, headers: TUS })
  }
}

export function isProxyCap(error: unknown): boolean {
  return hasStatus(error, 413) && error.code === 'http_413'
}

function headersFor({ length, sums, packed }: Payload): Record<string, string> {
  return {
    'content-type': packed ? PACKED_CONTENT_TYPE : TUS_CONTENT_TYPE,
    [packed ? HEADER.packed : 'content-length']: String(length),
    ...(packed?.base && { [HEADER.base]: packed.base }),
    ...(sums?.length && { [HEADER.blockSums]: encodeSums(sums) }),
  }
}

function countIn(response: Response, name: string): number | undefined {
  const text = response.header(name) ?? ''
  return /^\d+$/.test(text) ? Number(text) : undefined
}

function offsetIn(response: Response): number {
  const offset = countIn(response, 'upload-offset')
  if (offset === undefined)
    throw new TransientError(`${response.url.origin} answered without an Upload-Offset.`)
  return offset
}

function extensionsOf(call: Call, endpoint: URL): Promise<string[]> {
  return call.persist(async () => {
    const response = await call.send({ method: 'OPTIONS', url: endpoint }).catch((error: unknown) => {
      // OPTIONS is optional in tus.
      if (!(error instanceof ServerError)) throw error
    })
    response?.discard()
    return response?.header('tus-extension')?.split(/\s*,\s*/) ?? []
  })
}
