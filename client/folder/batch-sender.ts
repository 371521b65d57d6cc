/** Sends small files many to a request, in batches that fit the link. */
import { createHash } from 'node:crypto'
import { packWhole } from '../../packing/pack.js'
import { runsIn } from '../../platform/sparse.js'
import {
  BATCH_CONTENT_TYPE,
  BATCH_PREFIX,
  type BatchAnswer,
  type BatchFile,
  type BatchManifest,
} from '../../protocol/batch.js'
import type { Metadata } from '../../protocol/metadata.js'
import { HEADER, KiB, LIMITS, MiB } from '../../protocol/wire.js'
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
/** About what naming a file twice costs. */
const ENTRY_SIZE = 200

/** `sent` is its share of what went on the wire, once it has. */
export type Outgoing = BatchFile & { content: Buffer; sent?: number }
/** Undefined for a file that must be sent by itself. */
export type Outcome = BatchAnswer['files'][number] | undefined

export class BatchSender {
  /** Unset once the server has shown that it takes no batches. */
  isAvailable = true
  readonly #root: URL
  readonly #metadata: Metadata
  readonly #sizer: RequestSizer
  /** Offering a batch by its SHA-256s costs a round trip, so it is done at first, and while the server turns out to have much. */
  #offers: 'at first' | 'yes' | 'no' = 'at first'

  constructor(root: URL, metadata: Metadata, rateLimit: number) {
    this.#root = root
    this.#metadata = metadata
    this.#sizer = new RequestSizer(rateLimit, undefined, FIRST)
  }

  capacity(isOffer: boolean = this.#offers === 'yes'): Capacity {
    const room = Math.floor(LIMITS.batchBytes / 2 / JSON.stringify(this.#metadata).length)
    return {
      files: Math.min(LARGEST.files, room),
      bytes: Math.min(LARGEST.bytes, isOffer ? LARGEST.bytes : this.#sizer.size),
    }
  }

  async send(transfer: Transfer, files: Outgoing[]): Promise<Outcome[]> {
    const offered =
      this.#offers === 'no' ? [] : files.filter(({ size, kind }) => !kind && size >= LIMITS.shortestTwin)
    if (offered.length === 0) return this.#sendAll(transfer, files)
    for (const file of offered) file.held = true
    const outcomes = await this.#sendAll(transfer, files)
    const isUnknown = (outcome: Outcome): boolean =>
      outcome !== undefined && 'code' in outcome && outcome.code === 'content_unknown'
    const unknown = files.filter((_, index) => isUnknown(outcomes[index]))
    for (const file of unknown) file.held = undefined
    const rest = (await this.#sendAll(transfer, unknown)).values()
    return outcomes.map((outcome) => (isUnknown(outcome) ? rest.next().value : outcome))
  }

  async #sendAll(transfer: Transfer, files: Outgoing[]): Promise<Outcome[]> {
    const retrier = transfer.call.retrier()
    const sizer = this.#sizer
    const outcomes: Outcome[] = []
    for (let hasFailed = false; outcomes.length < files.length; ) {
      const rest = files.slice(outcomes.length)
      const isOffer = !hasFailed && rest.some(({ held }) => held)
      const batch = isOffer ? rest : rest.slice(0, countThatFits(rest, this.capacity(false)))
      const [first] = batch as [Outgoing]
      // By itself a file can be resumed, and so gets through where a batch of it does not.
      if (!this.isAvailable || (hasFailed && !first.kind && !first.held && first.size > sizer.size)) {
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
    { call, gauge, throttle, compression }: Transfer,
    whole: Buffer,
    batch: Outgoing[],
  ): Promise<BatchAnswer['files']> {
    const size = batch.reduce((sum, file) => sum + (file.held ? 0 : file.size), 0)
    const advice = compression.advise()
    const isPacked = advice.compress !== 'off' || runsIn(whole, 0).length > 1
    const bytes = isPacked ? await packWhole(whole, advice.compress) : whole
    const share = Math.min(1, bytes.length / whole.length)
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
    const headers = {
      'content-type': BATCH_CONTENT_TYPE,
      'content-length': String(bytes.length),
      ...(isPacked && { [HEADER.packed]: String(whole.length) }),
    }
    const startedAt = performance.now()
    const tell = compression.watch(advice)
    const response = await call
      .send({
        method: 'POST',
        url: new URL('api/batches', root),
        root,
        headers,
        body,
        rate: this.#sizer.rate,
      })
      .catch((error: unknown) => {
        tell(0)
        throw error
      })
    tell(batch.some(({ held }) => held) ? 0 : whole.length, response)
    const answer = await response.bytes().then((text): BatchAnswer | undefined => {
      try {
        return JSON.parse(String(text))
      } catch {
        return undefined
      }
    })
    if (answer?.files?.length !== batch.length)
      throw new Setback(`${root.origin} did not answer for every file of a batch.`)
    if (!batch.some(({ held }) => held)) this.#sizer.succeeded(whole.length, performance.now() - startedAt)
    for (const [index, file] of batch.entries()) {
      file.sent = file.held ? 0 : Math.ceil(file.size * share)
      if ('id' in (answer.files[index] ?? {})) gauge.save(file.size - file.sent)
    }
    const total = batch.reduce((sum, file) => sum + file.size, 0)
    if (batch.some((file) => file.size >= LIMITS.shortestTwin))
      this.#offers = (answer.known ?? 0) > Math.max(total / 8, batch.length * ENTRY_SIZE) ? 'yes' : 'no'
    return answer.files
  }
}

export function encode(shared: Omit<BatchManifest, 'files'>, batch: Outgoing[]): Buffer {
  const manifest = Buffer.from(
    JSON.stringify({
      ...shared,
      files: batch.map((file) => ({ ...file, content: undefined, sent: undefined })),
    }),
  )
  const prefix = Buffer.alloc(BATCH_PREFIX)
  createHash('sha256').update(manifest).digest().copy(prefix, prefix.writeUInt32BE(manifest.length))
  return Buffer.concat([prefix, manifest, ...batch.flatMap(({ content, held }) => (held ? [] : [content]))])
}
