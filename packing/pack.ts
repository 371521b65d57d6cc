/** Turns a flow of bytes into frames, leaving out what the other end has and what is zeros. */
import { extentsIn, isAllZeros } from '../platform/sparse.js'
import { freeChunks } from '../platform/tuning/free-chunks.js'
import type { Compress, Copy } from '../protocol/delta.js'
import { KiB, MiB } from '../protocol/wire.js'
import { compressed, isBacklogged, isPromising } from './compression.js'
import { type Frame, headOf, LONGEST_COMPRESSED } from './frames.js'

/** Less than this is gathered before it is passed on. */
const SHORT = 64 * KiB
/** Gathering ends after this long, or once the other end has this much to get on with. */
const GATHER = { milliseconds: 100, bytes: 16 * MiB }

export interface Packing {
  /** `auto` tries only what a sample finds promising, and only while the cores keep up. */
  compress: Compress
  /** In order, by their place in the file. */
  copies?: readonly Copy[]
  /** Hears of each stretch of the flow, and how many of its bytes go on the wire. */
  onPacked?(length: number, kept: number): void
  /** Hears of each piece that it has made and yielded, once the next is asked for. */
  onSpent?(pieces: Buffer[]): void
}

type Stretch = Frame & { bytes?: Buffer }

/** `chunks` begin at `position` in their file. What it yields may be a view of the last chunk taken, unless it is short. */
export async function* pack(
  chunks: AsyncIterable<Buffer> | Iterable<Buffer>,
  position: number,
  { compress, copies = [], onPacked, onSpent }: Packing,
): AsyncGenerator<Buffer> {
  const gathered = new Gathered()
  const ahead = copies.toReversed()
  let next = position
  for await (const chunk of chunks) {
    for (const stretch of stretchesOf(chunk, next, ahead)) {
      const { bytes, length } = stretch
      const isTried =
        bytes && (compress === 'on' || (compress === 'auto' && !isBacklogged() && isPromising(bytes)))
      const smaller = isTried ? await compressed(bytes) : undefined
      const payload = smaller ?? bytes
      onPacked?.(length, payload?.length ?? 0)
      gathered.addFrame(smaller ? { kind: 'brotli', length, value: smaller.length } : stretch)
      if (payload && payload.length >= SHORT) {
        yield* [gathered.take(), payload]
        if (smaller) onSpent?.([smaller])
      } else if (payload) gathered.addBytes(smaller ?? Buffer.from(payload))
      if (!gathered.isDue) continue
      const due = gathered.take()
      yield due
      onSpent?.([due])
    }
    next += chunk.length
  }
  if (!gathered.isEmpty) yield gathered.take()
}

/** The same for a body that is in memory. */
export async function packWhole(bytes: Buffer, compress: Compress): Promise<Buffer> {
  const pieces: Buffer[] = []
  for await (const piece of pack([bytes], 0, { compress })) pieces.push(piece)
  return Buffer.concat(pieces)
}

/** `ahead` has the next copy last, and loses those that are passed. */
function* stretchesOf(chunk: Buffer, position: number, ahead: Copy[]): Generator<Stretch> {
  for (let at = position, end = position + chunk.length; at < end; ) {
    const copy = ahead.at(-1)
    if (copy && copy.end <= at) ahead.pop()
    else if (copy && copy.start <= at) {
      const length = Math.min(copy.end, end) - at
      // The chunks of a hole all match one place in the base, and would be as many reads of it.
      const isHole = isAllZeros(chunk.subarray(at - position, at - position + length))
      yield isHole
        ? { kind: 'zeros', length, value: 0 }
        : { kind: 'copy', length, value: copy.from + at - copy.start }
      at += length
    } else {
      const until = Math.min(copy?.start ?? end, end, at + LONGEST_COMPRESSED)
      const own = chunk.subarray(at - position, until - position)
      for (const { start, end, isHole } of extentsIn(own, at))
        yield {
          kind: isHole ? 'zeros' : 'literal',
          length: end - start,
          value: 0,
          bytes: isHole ? undefined : own.subarray(start, end),
        }
      at = until
    }
  }
}

/** Heads and short payloads that wait for company. Copies and zeros that follow on become one frame. */
class Gathered {
  #pieces: Buffer[] = []
  #last: Frame | undefined
  #size = 0
  #standsFor = 0
  #since = performance.now()

  get isEmpty(): boolean {
    return this.#pieces.length === 0
  }

  get isDue(): boolean {
    if (this.isEmpty) return false
    return (
      this.#size >= SHORT ||
      this.#standsFor >= GATHER.bytes ||
      performance.now() - this.#since > GATHER.milliseconds
    )
  }

  addFrame({ kind, length, value }: Frame): void {
    const last = this.#last
    const followsOn =
      last?.kind === kind && (kind === 'zeros' || (kind === 'copy' && last.value + last.length === value))
    if (followsOn) this.#pieces.pop()
    this.#last = followsOn
      ? { kind, length: last.length + length, value: last.value }
      : { kind, length, value }
    this.#pieces.push(headOf(this.#last))
    this.#standsFor += length
  }

  addBytes(bytes: Buffer): void {
    this.#pieces.push(bytes)
    this.#size += bytes.length
  }

  take(): Buffer {
    const bytes = Buffer.concat(this.#pieces)
    freeChunks(this.#pieces.splice(0))
    ;[this.#last, this.#size, this.#standsFor, this.#since] = [undefined, 0, 0, performance.now()]
    return bytes
  }
}
