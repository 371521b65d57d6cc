/** Reads a stretch of a remote file as one flow of bytes, over as many connections as it takes. */

import { onAbort } from '../../platform/concurrency.js'
import { quoted } from '../../protocol/text.js'
import { HEADER } from '../../protocol/wire.js'
import { hasStatus } from '../errors.js'
import type { Call } from '../http/call.js'
import type { Response } from '../http/messages.js'
import { GATEWAY_GRACE, provisional, TransientError } from '../http/retry.js'
import type { Transfer } from '../transfer/transfer.js'
import { intercepted, isUnlike } from './interception.js'
import { encodingOf, type Remote, sizeOf, validatorOf } from './remote.js'

const MOST_STRANGERS = 8
/** How servers that want no Range header refuse one. */
const RANGE_REFUSALS = [400, 403, 405, 406, 412, 416, 501]

/** The bytes so far cannot be continued: the file was replaced, or there is no telling that it was not. */
export class CannotContinue extends Error {
  constructor(
    /** Why the flow broke, if it is a thing that may pass. */
    readonly failure?: TransientError,
    readonly isSameSize = false,
  ) {
    super(failure ? 'the server gives no way to resume it' : 'it has been replaced on the server')
  }
}

/** `end` is null for a file of unknown size. */
export async function* fetchSpan(
  transfer: Transfer,
  remote: Remote,
  start: number,
  end: number | null,
): AsyncGenerator<Buffer> {
  const { call, gauge, throttle } = transfer
  const retrier = call.retrier()
  let position = start
  let strangers = 0
  while (position !== end) {
    try {
      const response = await open(call, remote, position, end)
      let unwanted = position - startOf(response, remote, position)
      for await (const chunk of throttle.pace(response.chunks(), call.signal)) {
        gauge.count(chunk.length)
        const from = Math.min(unwanted, chunk.length)
        const to = end === null ? chunk.length : Math.min(chunk.length, from + end - position)
        unwanted -= from
        if (from === to) continue
        position += to - from
        retrier.progressed()
        strangers = 0
        yield to - from === chunk.length ? chunk : chunk.subarray(from, to)
        // From a 206 nothing more is coming, and reading to its end keeps the connection.
        if (position === end && response.status === 200 && end !== remote.size) return
      }
      if (end === null && unwanted === 0) {
        const endsByClosing = !response.header('content-length') && !response.header('transfer-encoding')
        if (!endsByClosing || !(await hasMore(call, remote, position))) return
      }
      if (position !== end) throw new TransientError(`${remote.url.origin} sent less than was asked for.`)
    } catch (error) {
      if (position === end && error instanceof TransientError) return
      // Each node behind one address may have an ETag of its own, and the next request may reach ours again.
      if (error instanceof CannotContinue && error.isSameSize && ++strangers < MOST_STRANGERS) continue
      if (error instanceof TransientError && position > 0 && remote.version === undefined && !remote.sha256)
        throw new CannotContinue(error)
      await retrier.after(error)
    }
  }
}

async function open(call: Call, remote: Remote, position: number, end: number | null): Promise<Response> {
  const { url, longhaul, opening, version } = remote
  const range = `bytes=${position}-${end === null ? '' : end - 1}`
  if (longhaul)
    return call.send({ method: 'GET', url, root: longhaul.root, headers: { range, [HEADER.follow]: '1' } })
  if (opening && (position === 0 || remote.takesRanges === false)) {
    remote.opening = undefined
    // It was asked for before this call had its connection.
    onAbort(call.signal, () => opening.discard())
    return opening
  }
  const get = (headers?: Record<string, string>): Promise<Response> =>
    call.send({ method: 'GET', url, headers }).catch((error: unknown) => {
      // A file that was there a moment ago is more likely behind a restarting gateway than gone.
      throw hasStatus(error, 404) ? provisional(error, GATEWAY_GRACE) : error
    })
  if (remote.takesRanges === false || (position === 0 && end === remote.size)) return get()
  let isRefused = false
  const response = await get({ range, ...(version && { 'if-range': version }) }).catch((error: unknown) => {
    isRefused = hasStatus(error, ...RANGE_REFUSALS)
    return isRefused ? get() : Promise.reject(error)
  })
  if (response.status === 200 && validatorOf(response) === version && !isIntercepted(response, remote)) {
    call.notice(
      'limited',
      `The server ignores ranges, so ${quoted(remote.name)} is fetched from its start again.`,
    )
    if (isRefused) remote.takesRanges = false
  }
  return response
}

/** A body that ends when its connection closes looks whole even if it was cut. A range can tell. */
async function hasMore(call: Call, { url }: Remote, position: number): Promise<boolean> {
  const response = await call
    .attempt({ method: 'GET', url, headers: { range: 'bytes=0-0' } })
    .catch(() => undefined)
  response?.discard()
  return response?.status === 206 && (sizeOf(response) ?? 0) > position
}

function isIntercepted(response: Response, { pageOrigin, version }: Remote): boolean {
  return isUnlike(response, { pageOrigin, hasValidator: version !== undefined })
}

/** Where in the file the body begins. Throws if it is not the file that we began with. */
function startOf(response: Response, remote: Remote, position: number): number {
  const size = sizeOf(response)
  const hasOtherSize = size !== null && remote.size !== null && size !== remote.size
  // On a Longhaul server its own headers and the block checksums see to this.
  if (
    !remote.longhaul &&
    (hasOtherSize ||
      validatorOf(response) !== remote.version ||
      encodingOf(response) !== remote.encoding ||
      isIntercepted(response, remote))
  ) {
    response.discard()
    throw isIntercepted(response, remote)
      ? intercepted(response)
      : new CannotContinue(undefined, !hasOtherSize)
  }
  const start =
    response.status === 206 ? Number(/^bytes (\d+)-/.exec(response.header('content-range') ?? '')?.[1]) : 0
  if (start <= position) return start
  response.discard()
  throw new TransientError(`${remote.url.origin} sent a range that was not asked for.`)
}
