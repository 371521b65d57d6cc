import { onAbort } from '../../../platform/concurrency.js'
import { freeChunks } from '../../../platform/tuning/free-chunks.js'
import { BATCH_CONTENT_TYPE, type BatchAnswer } from '../../../protocol/batch.js'
import { nameIn } from '../../../protocol/metadata.js'
import { Problem, tooManyBatches } from '../../../protocol/problems.js'
import { formatSize } from '../../../protocol/text.js'
import { LIMITS, MiB } from '../../../protocol/wire.js'
import type { Caller } from '../../access/caller.js'
import { Budget } from '../../fairness/budget.js'
import { HookRejection } from '../../hooks/hooks.js'
import type { Exchange } from '../../http/exchange.js'
import { withUnpacked } from '../../http/packed.js'
import { contentTypeOf } from '../../http/parameters.js'
import { sendJson, startTiming } from '../../http/respond.js'
import type { Services } from '../../services.js'
import type { SmallFile, Stored } from '../../uploads/batch.js'
import { coalesce } from '../../uploads/coalesce.js'
import type { Body } from '../../uploads/inputs.js'
import { parseBatch } from './parse.js'

/** A batch is held in memory until it is on disk. This is for all of them, counted as their bytes arrive. */
const budget = new Budget(64 * MiB, LIMITS.batchBytes)

export async function create(exchange: Exchange, services: Services): Promise<void> {
  const { ctx } = exchange
  if (contentTypeOf(ctx) !== BATCH_CONTENT_TYPE)
    throw new Problem(
      'unsupported_media_type',
      `A batch needs the header "Content-Type: ${BATCH_CONTENT_TYPE}".`,
    )
  await withUnpacked(exchange, undefined, (body) => store(exchange, services, body))
}

async function store(exchange: Exchange, { uploads, monitor, closing }: Services, body: Body): Promise<void> {
  const tellTiming = startTiming(exchange.ctx)
  checkLength(body.length ?? 0)
  const chunks: Buffer[] = []
  const stop = new AbortController()
  const unlink = onAbort(closing, () => stop.abort(closing.reason))
  const claim = budget.open(exchange.party, () => stop.abort(tooManyBatches()))
  const hold = (length: number): void => {
    checkLength(claim.amount + length)
    if (!claim.take(length)) throw tooManyBatches()
  }
  try {
    body.onWanted?.()
    for await (const more of coalesce(body, stop.signal)) {
      chunks.push(...more)
      hold(more.reduce((sum, chunk) => sum + chunk.length, 0))
    }
    const receivedAt = performance.now()
    const whole = Buffer.concat(chunks)
    if (body.ownsChunks) freeChunks(chunks)
    const files = await parseBatch(whole)
    // What is taken from stored files will be in memory too.
    hold(files.reduce((sum, { content, size }) => sum + (content ? 0 : size), 0))
    await claim.pin(stop.signal)
    for (const { content } of files) monitor.totals.upload += content?.length ?? 0
    // No one file's hook speaks for the answer's headers.
    const { outcomes, known } = await uploads.createBatch(
      { ...exchange.sender(), onHookHeaders: undefined },
      files,
    )
    freeChunks([whole])
    tellTiming(receivedAt)
    sendJson(exchange.ctx, {
      files: outcomes.map((outcome, index) => describe(outcome, files[index] as SmallFile, exchange.caller)),
      known: known || undefined,
    } satisfies BatchAnswer)
  } finally {
    unlink()
    claim.release()
  }
}

function checkLength(length: number): void {
  if (length > LIMITS.batchBytes)
    throw new Problem('too_large', `A batch can have ${formatSize(LIMITS.batchBytes)} in all.`)
}

function describe(outcome: Stored | Problem, sent: SmallFile, caller: Caller): BatchAnswer['files'][number] {
  if (!(outcome instanceof Problem)) {
    // Where the owner keeps a guest's file is not the guest's business.
    const isRenamed = outcome.name !== nameIn(sent.metadata) && !caller.link
    return { id: outcome.id, name: isRenamed ? outcome.name : undefined }
  }
  const detail = (outcome instanceof HookRejection && outcome.body?.slice(0, 200)) || outcome.message
  return { status: outcome.status, code: outcome.code, detail }
}
