/** Reads a stretch of a remote file as one flow of bytes, over as many connections as it takes. */
import { HEADER } from '../../protocol/wire.js'
import { Setback } from '../retry.js'
import type { Transfer } from '../transfer.js'
import type { Response } from '../transport.js'
import { type Remote, sizeOf, validatorOf } from './remote.js'

/** The bytes so far cannot be continued: the file was replaced, or there is no telling that it was not. */
export class CannotContinue extends Error {
  /** Why the flow broke, if it is a thing that may pass. */
  readonly setback: Setback | undefined

  constructor(setback?: Setback) {
    super(setback ? 'the server gives no way to resume it' : 'it has been replaced on the server')
    this.setback = setback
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
  while (position !== end) {
    try {
      const response = await call.send({
        method: 'GET',
        url: remote.url,
        headers: headersFor(remote, position, end),
      })
      let unwanted = position - startOf(response, remote, position)
      for await (const chunk of throttle.pace(response.chunks(), call.signal)) {
        gauge.count(chunk.length)
        const from = Math.min(unwanted, chunk.length)
        const to = end === null ? chunk.length : Math.min(chunk.length, from + end - position)
        unwanted -= from
        if (from === to) continue
        position += to - from
        retrier.progressed()
        yield to - from === chunk.length ? chunk : chunk.subarray(from, to)
        // From a 206 nothing more is coming, and reading to its end keeps the connection.
        if (position === end && response.status === 200 && end !== remote.size) return
      }
      if (end === null && unwanted === 0) return
      if (position !== end) throw new Setback(`${remote.url.origin} sent less than was asked for.`)
    } catch (error) {
      if (position === end && error instanceof Setback) return
      if (error instanceof Setback && position > 0 && remote.version === undefined && !remote.sha256)
        throw new CannotContinue(error)
      await retrier.after(error)
    }
  }
}

function headersFor(remote: Remote, position: number, end: number | null): Record<string, string> {
  const range = `bytes=${position}-${end === null ? '' : end - 1}`
  if (remote.longhaul) return { range, [HEADER.follow]: '1' }
  if (!remote.takesRanges || (position === 0 && end === remote.size)) return {}
  return { range, ...(remote.version && { 'if-range': remote.version }) }
}

/** Where in the file the body begins. Throws if it is not the file that we began with. */
function startOf(response: Response, remote: Remote, position: number): number {
  const size = sizeOf(response)
  const hasOtherSize = size !== null && remote.size !== null && size !== remote.size
  // On a Longhaul server the block checksums see to this.
  if (!remote.longhaul && (hasOtherSize || validatorOf(response) !== remote.version)) {
    const isFresh = position === 0 && !hasOtherSize && !remote.takesRanges
    if (isFresh) remote.version = validatorOf(response)
    else {
      response.discard()
      throw new CannotContinue()
    }
  }
  const start =
    response.status === 206 ? Number(/^bytes (\d+)-/.exec(response.header('content-range') ?? '')?.[1]) : 0
  if (start <= position) return start
  response.discard()
  throw new Setback(`${remote.url.origin} sent a range that was not asked for.`)
}
