/** Sends small files many to a request, in batches that fit the link. The page uses it too. */

import {
  BATCH_CONTENT_TYPE,
  type BatchAnswer,
  type BatchFile,
  type BatchManifest,
} from '../../../protocol/batch.js'
import type { Metadata } from '../../../protocol/metadata.js'
import { KiB, LIMITS, MiB } from '../../../protocol/wire.js'
import { hasStatus } from '../../errors.js'
import type { Call } from '../../http/call.js'
import type { Request, Response } from '../../http/messages.js'
import { TransientError } from '../../http/retry.js'
import { Silence } from '../../http/stall-watch.js'
import type { Connection } from '../../pool/connection.js'
import type { Pool } from '../../pool/pool.js'
import { RequestSizer } from '../../upload/request-sizer.js'
import { type Capacity, countThatFits } from '../lane.js'

const FIRST = 128 * KiB
/** Smaller than the server allows, so that reading, sending and flushing overlap. */
const LARGEST = { files: 400, bytes: 3 * MiB }
/** About what naming a file twice costs. */
const ENTRY_SIZE = 200

export interface BatchBody {
  /** Before any packing. */
  length: number
  request: Pick<Request, 'body' | 'headers' | 'onSent'>
  onEnd?(response: Response | undefined): void
  onAnswer?(answers: BatchAnswer['files']): void
}

export type MakeBody<File> = (manifest: string, batch: File[]) => Promise<BatchBody>

/** Undefined for a file that must be sent by itself. */
export type Outcome = BatchAnswer['files'][number] | undefined

export class BatchSender {
  /** Unset once the server has shown that it takes no batches. */
  isAvailable = true
  readonly #sizer: RequestSizer
  /** Offering a batch by its SHA-256s costs a round trip, so it is done at first, and while the server turns out to have much. */
  #offers: 'at first' | 'yes' | 'no' = 'at first'

  constructor(
    private readonly pool: Pool,
    private readonly root: URL,
    private readonly metadata: Metadata,
    rateLimit: number,
  ) {
    this.#sizer = new RequestSizer(rateLimit, undefined, FIRST)
  }

  capacity(isOffer: boolean = this.#offers === 'yes'): Capacity {
    const room = Math.floor(LIMITS.batchBytes / 2 / JSON.stringify(this.metadata).length)
    return {
      files: Math.min(LARGEST.files, room),
      bytes: Math.min(LARGEST.bytes, isOffer ? LARGEST.bytes : this.#sizer.size),
    }
  }

  async send<File extends BatchFile>(
    call: Call,
    files: File[],
    makeBody: MakeBody<File>,
  ): Promise<Outcome[]> {
    const offered =
      this.#offers === 'no' ? [] : files.filter(({ size, kind }) => !kind && size >= LIMITS.shortestTwin)
    if (offered.length === 0) return this.#sendAll(call, files, makeBody)
    for (const file of offered) file.held = true
    const outcomes = await this.#sendAll(call, files, makeBody)
    const isUnknown = (outcome: Outcome): boolean =>
      outcome !== undefined && 'code' in outcome && outcome.code === 'content_unknown'
    const unknown = files.filter((_, index) => isUnknown(outcomes[index]))
    for (const file of unknown) file.held = undefined
    const rest = (await this.#sendAll(call, unknown, makeBody)).values()
    return outcomes.map((outcome) => (isUnknown(outcome) ? rest.next().value : outcome))
  }

  async #sendAll<File extends BatchFile>(
    call: Call,
    files: File[],
    makeBody: MakeBody<File>,
  ): Promise<Outcome[]> {
    const retrier = call.retrier()
    this.pool.aimAt(this.root)
    const sizer = this.#sizer
    const outcomes: Outcome[] = []
    for (let hasFailed = false; outcomes.length < files.length; ) {
      const rest = files.slice(outcomes.length)
      const isOffer = !hasFailed && rest.some(({ held }) => held)
      const batch = isOffer ? rest : rest.slice(0, countThatFits(rest, this.capacity(false)))
      const [first] = batch as [File]
      // By itself a file can be resumed, and so gets through where a batch of it does not.
      if (!this.isAvailable || (hasFailed && !first.kind && !first.held && first.size > sizer.size)) {
        outcomes.push(undefined)
        continue
      }
      const body = await makeBody(this.#manifestOf(batch), batch)
      try {
        outcomes.push(...(await this.pool.use(call, (connection) => this.#post(connection, body, batch))))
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
          if (error instanceof TransientError && error.cause instanceof Silence) sizer.wentSilent()
          else if (error instanceof TransientError && !error.asksToWait) sizer.failed(body.length)
          await retrier.after(error)
        }
      }
    }
    return outcomes
  }

  async #post(connection: Connection, body: BatchBody, batch: BatchFile[]): Promise<BatchAnswer['files']> {
    const { call } = connection
    const root = this.root
    const startedAt = performance.now()
    const response = await call
      .send({
        ...body.request,
        method: 'POST',
        url: new URL('api/batches', root),
        root,
        headers: { 'content-type': BATCH_CONTENT_TYPE, ...body.request.headers },
        rate: this.#sizer.rate,
      })
      .catch((error: unknown) => {
        body.onEnd?.(undefined)
        throw error
      })
    body.onEnd?.(response)
    const answer = answerIn(await response.text())
    if (answer?.files?.length !== batch.length)
      throw new TransientError(`${root.origin} did not answer for every file of a batch.`)
    if (!batch.some(({ held }) => held)) this.#sizer.succeeded(body.length, performance.now() - startedAt)
    connection.moved(body.length)
    body.onAnswer?.(answer.files)
    const total = batch.reduce((sum, file) => sum + file.size, 0)
    if (batch.some((file) => file.size >= LIMITS.shortestTwin))
      this.#offers = (answer.known ?? 0) > Math.max(total / 8, batch.length * ENTRY_SIZE) ? 'yes' : 'no'
    return answer.files
  }

  #manifestOf(batch: BatchFile[]): string {
    const files = batch.map(({ name, size, sha256, metadata, kind, after, held }) => ({
      name,
      size,
      sha256,
      metadata,
      kind,
      after,
      held,
    }))
    return JSON.stringify({ metadata: this.metadata, files } satisfies BatchManifest)
  }
}

function answerIn(text: string): BatchAnswer | undefined {
  try {
    return JSON.parse(text)
  } catch {
    return undefined
  }
}
