/** Sends small files many to a request, in batches that fit the link. */
import { createHash } from 'node:crypto'
import {
  BATCH_CONTENT_TYPE,
  BATCH_PREFIX,
  type BatchAnswer,
  type BatchFile,
  type BatchManifest,
} from '../../protocol/batch.js'
import type { Metadata } from '../../protocol/metadata.js'
import { KiB, LIMITS, MiB } from '../../protocol/wire.js'
import { hasStatus } from '../errors.js'
import { Setback } from '../http/retry.js'
import { Silence } from '../http/stall-watch.js'
import type { Transfer } from '../transfer/transfer.js'
import { RequestSizer } from '../upload/request-sizer.js'
import { type Capacity, countThatFits } from './lane.js'

const FIRST = 128 * KiB
/** Smaller than the server allows, so that reading, sending and flushing overlap. */
const LARGEST = { files: 400, bytes: 3 * MiB }
const PIECE = 64 * KiB

export type Outgoing = BatchFile & { content: Buffer }
/** Undefined for a file that must be sent by itself. */
export type Outcome = BatchAnswer['files'][number] | undefined

export class BatchSender {
  /** Unset once the server has shown that it takes no batches. */
  isAvailable = true
  readonly #root: URL
  readonly #metadata: Metadata
  readonly #sizer: RequestSizer

  constructor(root: URL, metadata: Metadata, rateLimit: number) {
    this.#root = root
    this.#metadata = metadata
    this.#sizer = new RequestSizer(rateLimit, undefined, FIRST)
  }

  capacity(): Capacity {
    const room = Math.floor(LIMITS.batchBytes / 2 / JSON.stringify(this.#metadata).length)
    return { files: Math.min(LARGEST.files, room), bytes: Math.min(LARGEST.bytes, this.#sizer.size) }
  }

  async send(transfer: Transfer, files: Outgoing[]): Promise<Outcome[]> {
    const retrier = transfer.call.retrier()
    const sizer = this.#sizer
    const outcomes: Outcome[] = []
    for (let hasFailed = false; outcomes.length < files.length; ) {
      const rest = files.slice(outcomes.length)
      const batch = hasFailed ? rest.slice(0, countThatFits(rest, this.capacity())) : rest
      const [first] = batch as [Outgoing]
      // By itself a file can be resumed, and so gets through where a batch of it does not.
      if (!this.isAvailable || (hasFailed && !first.kind && first.size > sizer.size)) {
        outcomes.push(undefined)
        continue
      }
      const body = encode({ metadata: this.#metadata }, batch)
      try {
        outcomes.push(...(await this.#post(transfer, body, batch)))
        retrier.progressed()
      } catch (error) {
        hasFailed = true
        if (hasStatus(error, 404) && error.code === 'not_found') this.isAvailable = false
        else if (hasStatus(error, 413, 507) && error.code !== 'http_413') {
          // Not all of them fit a quota, but some may.
          if (batch.length > 1 && error.status === 413) outcomes.push(...batch.map(() => undefined))
          else if (error.status === 413)
            outcomes.push({ status: error.status, code: error.code, detail: error.message })
          else throw error
        } else if (hasStatus(error, 413)) {
          if (!sizer.refused(body.length)) throw error
        } else {
          if (error instanceof Setback && error.cause instanceof Silence) sizer.wentSilent()
          else if (error instanceof Setback && ![423, 429, 503].includes(error.status ?? 0))
            sizer.failed(body.length)
          await retrier.after(error)
        }
      }
    }
    return outcomes
  }

  async #post(
    { call, gauge, throttle }: Transfer,
    bytes: Buffer,
    batch: Outgoing[],
  ): Promise<BatchAnswer['files']> {
    const size = batch.reduce((sum, file) => sum + file.size, 0)
    async function* pieces(): AsyncGenerator<Buffer> {
      for (let start = 0; start < bytes.length; start += PIECE) yield bytes.subarray(start, start + PIECE)
    }
    async function* body(): AsyncGenerator<Buffer> {
      let sent = 0
      for await (const piece of throttle.pace(pieces(), call.signal)) {
        sent += piece.length
        gauge.count(piece.length)
        gauge.reset(Math.floor((size * sent) / bytes.length))
        yield piece
      }
    }
    const root = this.#root
    const headers = { 'content-type': BATCH_CONTENT_TYPE, 'content-length': String(bytes.length) }
    const startedAt = performance.now()
    const response = await call.send({
      method: 'POST',
      url: new URL('api/batches', root),
      root,
      headers,
      body,
      rate: this.#sizer.rate,
    })
    const answer = await response.bytes().then((text): BatchAnswer | undefined => {
      try {
        return JSON.parse(String(text))
      } catch {
        return undefined
      }
    })
    if (answer?.files?.length !== batch.length)
      throw new Setback(`${root.origin} did not answer for every file of a batch.`)
    this.#sizer.succeeded(bytes.length, performance.now() - startedAt)
    return answer.files
  }
}

export function encode(shared: Omit<BatchManifest, 'files'>, batch: Outgoing[]): Buffer {
  const manifest = Buffer.from(
    JSON.stringify({ ...shared, files: batch.map((file) => ({ ...file, content: undefined })) }),
  )
  const prefix = Buffer.alloc(BATCH_PREFIX)
  createHash('sha256').update(manifest).digest().copy(prefix, prefix.writeUInt32BE(manifest.length))
  return Buffer.concat([prefix, manifest, ...batch.map(({ content }) => content)])
}
