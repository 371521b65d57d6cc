/**
 * Runs a request through @tus/server, which decides the protocol but never sees the body. Its web-stream
 * path costs two to three times the CPU of ours, so it gets a request without one, and its `write` is
 * answered from the socket directly.
 */

import type { Readable } from 'node:stream'
import { DataStore, ERRORS, type Lock, Server, Upload as TusUpload } from '@tus/server'
import { noSuchFile, Problem, type ProblemCode } from '../../protocol/problems.js'
import { TUS_VERSION } from '../../protocol/wire.js'
import type { Lease } from '../../storage/store.js'
import { stateOf, type Upload } from '../../storage/upload.js'
import type { Exchange } from '../exchange.js'
import { headerText, hookRequestOf } from '../http/respond.js'
import { checkRemovable } from '../refusals.js'
import { Inspector } from './inspector.js'
import { quotasFor } from './quotas.js'
import { receive } from './receive.js'

const PROTOCOL_HEADERS = [
  'content-type',
  'content-length',
  'upload-offset',
  'upload-length',
  'upload-defer-length',
]

const REFUSALS = new Map<unknown, [ProblemCode, string]>([
  [
    ERRORS.INVALID_OFFSET,
    ['offset_mismatch', "Upload-Offset is not the upload's offset. Ask for it with HEAD."],
  ],
  [
    ERRORS.ERR_SIZE_EXCEEDED,
    ['too_large', "The body goes past the upload's length, or the server's size limit."],
  ],
  [
    ERRORS.INVALID_LENGTH,
    ['bad_request', 'Upload-Length cannot be changed once set, nor be less than the offset.'],
  ],
])

/** Answers for `upload`, and returns it as the request left it. A POST's upload must have been created. */
export async function runTus(
  exchange: Exchange,
  upload: Upload,
): Promise<{ response: Response; upload: Upload }> {
  const session = new Session(exchange, upload)
  let failure: unknown
  const server = new Server({
    path: '/files',
    datastore: session,
    locker: { newLock: () => session },
    maxSize: exchange.settings.maxSize,
    namingFunction: () => upload.id,
    getFileIdFromRequest: () => upload.id,
    relativeLocation: true,
    onResponseError: (_request, error) => {
      const refusal = REFUSALS.get(error)
      failure = refusal ? new Problem(...refusal) : error
      return undefined
    },
  })
  const response = await server.handleWeb(bodilessRequest(exchange, upload))
  if (response.ok) return { response, upload: session.upload }
  throw (
    session.failure ??
    (failure instanceof Error ? failure : new Problem('bad_request', (await response.text()).trim()))
  )
}

function bodilessRequest({ ctx, method }: Exchange, upload: Upload): Request {
  const headers = new Headers({ 'tus-resumable': TUS_VERSION })
  for (const name of method === 'POST' || method === 'PATCH' ? PROTOCOL_HEADERS : []) {
    const value = headerText(ctx, name)
    if (value === undefined) continue
    // A client whose answer was lost declares the same length again. That is no change.
    if (name === 'upload-length' && method === 'PATCH' && Number(value) === upload.size) continue
    headers.set(name, name === 'content-type' ? ctx.request.type.trim().toLowerCase() : value)
  }
  return new Request('http://localhost/files/upload', { method, headers })
}

/** The store and the lock that @tus/server sees for the length of one request. */
class Session extends DataStore implements Lock {
  override extensions: string[] = ['creation', 'creation-with-upload', 'creation-defer-length', 'termination']
  /** Why receiving failed. @tus/server's pipeline does not always pass that on unchanged. */
  failure: unknown
  readonly #exchange: Exchange
  readonly #seen: Upload
  #lease: Lease | undefined
  #isRemoved = false

  constructor(exchange: Exchange, upload: Upload) {
    super()
    this.#exchange = exchange
    this.#seen = upload
  }

  get upload(): Upload {
    return this.#lease?.upload ?? this.#seen
  }

  async lock(): Promise<void> {
    const { method, store, ctx } = this.#exchange
    const hasNoBody = method === 'POST' && !ctx.get('content-type')
    // A whole upload's bytes cannot change, and taking its lease would only interrupt its verification.
    if (method !== 'DELETE' && (this.#seen.offset === this.#seen.size || hasNoBody)) return
    const lease = await store.acquire(this.#seen.id)
    if (lease.upload.createdAt === this.#seen.createdAt) this.#lease = lease
    else await lease.release().then(() => Promise.reject(noSuchFile()))
  }

  async unlock(): Promise<void> {
    if (this.#isRemoved) await this.#lease?.release()
    else if (this.#lease) await this.#exchange.lifecycle.release(this.#lease, hookRequestOf(this.#exchange))
  }

  override async getUpload(id: string): Promise<TusUpload> {
    return new TusUpload({ id, size: this.upload.size ?? undefined, offset: this.upload.offset })
  }

  override async declareUploadLength(_id: string, size: number): Promise<void> {
    const lease = this.#lease as Lease
    const { ctx } = this.#exchange
    if (lease.upload.offset + Number(ctx.get('content-length')) > size) throw ERRORS.ERR_SIZE_EXCEEDED
    await lease.reserve(size, await quotasFor(this.#exchange, lease.upload))
    await lease.update({ size })
  }

  override async write(nothing: Readable): Promise<number> {
    nothing.resume()
    const { req } = this.#exchange.ctx
    if (this.#lease && stateOf(this.upload) === 'receiving') {
      await receive(this.#exchange, this.#lease, req, new Inspector(this.upload, req)).catch(
        (error: unknown) => {
          this.failure = error
          throw error
        },
      )
    }
    return this.upload.offset
  }

  override async remove(): Promise<void> {
    checkRemovable(this.#exchange, this.upload)
    await this.#exchange.lifecycle.terminate(this.#lease as Lease, hookRequestOf(this.#exchange))
    this.#isRemoved = true
  }
}
