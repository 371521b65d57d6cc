/** Turns frames back into the bytes that they stand for. */

import { freeChunks } from '../platform/tuning/free-chunks.js'
import { ZEROS } from '../platform/zeros.js'
import { KiB } from '../protocol/wire.js'
import { decompressed } from './compression.js'
import { BadFrame, type Frame, frameIn, HEAD_SIZE } from './frames.js'

/** Less than all of `ZEROS`, so that nobody takes a piece for a buffer of its own and frees it. */
const ZEROS_AT_ONCE = 512 * KiB

export interface Unpacking {
  /** The frames may not stand for more. */
  most: number
  /** Yields that span of the base. */
  copy?(from: number, length: number): AsyncIterable<Buffer>
  /** Each piece is done with once the next is asked for. */
  isFleeting?: boolean
  /** Hears of each stretch of the flow, and how many of its bytes came on the wire. */
  onUnpacked?(length: number, kept: number): void
}

/** Literal bytes are passed on as they come, as views of `chunks`. Throws `BadFrame`. */
export async function* unpack(
  chunks: AsyncIterable<Buffer> | Iterable<Buffer>,
  { most, copy, isFleeting, onUnpacked }: Unpacking,
): AsyncGenerator<Buffer> {
  const head = Buffer.allocUnsafe(HEAD_SIZE)
  let frame: Frame | undefined
  /** What is being gathered: a head, or a compressed payload. Undefined within a literal. */
  let wanted: Buffer | undefined = head
  let filled = 0
  let room = most

  async function* expand({ kind, length, value }: Frame, payload: Buffer): AsyncGenerator<Buffer> {
    onUnpacked?.(length, kind === 'brotli' ? value : 0)
    if (kind === 'brotli') {
      const bytes = await decompressed(payload, length)
      freeChunks([payload])
      yield bytes
      if (isFleeting) freeChunks([bytes])
    } else if (kind === 'zeros')
      for (let left = length; left > 0; left -= ZEROS_AT_ONCE)
        yield ZEROS.subarray(0, Math.min(left, ZEROS_AT_ONCE))
    else if (copy) yield* copy(value, length)
    else throw new BadFrame('a frame copies, and there is no base')
  }

  for await (const chunk of chunks) {
    for (let done = 0, end = chunk.length; done < end; ) {
      if (!wanted) {
        const { length } = frame as Frame
        const taken = Math.min(end - done, length - filled)
        onUnpacked?.(taken, taken)
        yield taken === end ? chunk : chunk.subarray(done, done + taken)
        ;[done, filled] = [done + taken, filled + taken]
        if (filled === length) [wanted, filled] = [head, 0]
        continue
      }
      const copied = chunk.copy(wanted, filled, done)
      ;[done, filled] = [done + copied, filled + copied]
      if (filled < wanted.length) continue
      filled = 0
      if (wanted === head) {
        frame = frameIn(head)
        room -= frame.length
        if (room < 0) throw new BadFrame('its frames stand for more bytes than it says')
        if (frame.kind === 'literal') wanted = undefined
        if (frame.kind === 'brotli') wanted = Buffer.allocUnsafe(frame.value)
        if (wanted !== head) continue
      }
      yield* expand(frame as Frame, wanted)
      wanted = head
    }
  }
  if (wanted !== head || filled > 0) throw new BadFrame('it ends within a frame')
}
