/** Plain bytes in, an age file out. Each piece that is yielded is valid until the next is asked for. */

import { createHash } from 'node:crypto'
import { markHandled } from '../../platform/concurrency.js'
import { freeChunks } from '../../platform/tuning/free-chunks.js'
import { BLOCK_SIZE, blockCount, type Span } from '../../protocol/wire.js'
import { borrow } from '../transfer/buffers.js'
import type { UploadSource } from '../types.js'
import { bytesOf } from '../upload/slices.js'
import { SourceChanged } from '../upload/source-file.js'
import { CHUNK, chunksOf, type Envelope, skipping, TAG } from './payload.js'

const CHUNKS_IN_BLOCK = BLOCK_SIZE / CHUNK

/** Kept apart from the buffers that sockets see. */
const sparePlain: Buffer[] = []

export interface PlainFile {
  size: number
  /** Fills the buffer, or throws. */
  read(buffer: Buffer, position: number): Promise<Buffer>
}

/** Hears of each block of plain bytes, by a keyed hash, before any of it is yielded. It throws to stop that. */
export type Guard = (block: number, digest: Buffer, tags: Buffer) => void

/** The age file from its byte `from` on. */
export function sealFile(
  envelope: Envelope,
  file: PlainFile,
  from = 0,
  guard?: Guard,
): AsyncGenerator<Buffer> {
  const blocks = Math.max(1, blockCount(file.size))
  const sealedBlock = envelope.offsetOf(CHUNKS_IN_BLOCK) - envelope.head.length
  const first = Math.min(blocks - 1, Math.max(0, Math.floor((from - envelope.head.length) / sealedBlock)))
  async function* pieces(): AsyncGenerator<Buffer> {
    const buffers = [0, 1].map(() => Buffer.allocUnsafeSlow(Math.min(BLOCK_SIZE, file.size)))
    const read = (block: number): Promise<Buffer> =>
      markHandled(
        file.read(
          (buffers[block % 2] as Buffer).subarray(0, file.size - block * BLOCK_SIZE),
          block * BLOCK_SIZE,
        ),
      )
    if (first === 0) yield envelope.head
    for (let [block, reading] = [first, read(first)]; block < blocks; block++) {
      const plain = await reading
      if (block + 1 < blocks) reading = read(block + 1)
      const sealed = sealBlock(envelope, block, plain, block === blocks - 1)
      // Each tag is a keyed hash of its chunk already.
      const tags = Buffer.concat(sealed.map(([, tag]) => tag))
      guard?.(block, createHash('sha256').update(tags).digest(), tags)
      yield* sealed.flat()
      freeChunks(sealed.map(([text]) => text))
    }
  }
  return skipping(pieces(), from - (first === 0 ? 0 : envelope.offsetOf(first * CHUNKS_IN_BLOCK)))
}

/**
 * A span of the age file, made once more a chunk at a time, so that many can be under way in little memory. `tagsOf`
 * gives what the guard heard of a block, and no chunk is yielded that has another tag now. Its buffers end up in `used`.
 */
export async function* sealAgain(
  envelope: Envelope,
  file: PlainFile,
  { start, end }: Span,
  tagsOf: (block: number) => Buffer | undefined,
  used: Buffer[],
): AsyncGenerator<Buffer> {
  const { head } = envelope
  if (start < head.length) yield head.subarray(start, end)
  // Three: one on the socket, one that the socket may not quite have finished with, and one being filled.
  const buffers: Buffer[] = []
  const first = Math.max(0, Math.floor((start - head.length) / (CHUNK + TAG)))
  for (let index = first; envelope.offsetOf(index) < end; index++) {
    const plain = sparePlain.pop() ?? Buffer.allocUnsafeSlow(CHUNK)
    const read = await file.read(plain.subarray(0, file.size - index * CHUNK), index * CHUNK)
    const [text, tag] = envelope.seal(index, read, (index + 1) * CHUNK >= file.size)
    sparePlain.push(plain)
    const at = (index % CHUNKS_IN_BLOCK) * TAG
    const known = tagsOf(Math.floor(index / CHUNKS_IN_BLOCK))?.subarray(at, at + TAG)
    if (!known?.equals(tag)) throw new SourceChanged()
    const buffer = buffers[index % 3] ?? borrow(CHUNK)
    buffers[index % 3] = buffer
    const copy = buffer.subarray(0, text.copy(buffer))
    freeChunks([text])
    let position = envelope.offsetOf(index)
    for (const bytes of [copy, tag]) {
      const wanted = bytes.subarray(Math.max(0, start - position), Math.max(0, end - position))
      position += bytes.length
      if (wanted.length > 0) yield wanted
    }
  }
  used.push(...buffers.filter(Boolean))
}

export async function* sealStream(
  envelope: Envelope,
  stream: Exclude<UploadSource, string>,
): AsyncGenerator<Buffer> {
  async function* bytes(): AsyncGenerator<Uint8Array> {
    for await (const item of stream) yield bytesOf(item)
  }
  yield envelope.head
  let index = 0
  for await (const [chunk, isLast] of chunksOf(bytes(), CHUNK)) {
    const sealed = envelope.seal(index++, chunk, isLast)
    yield* sealed
    freeChunks(sealed)
  }
}

/** For a file of up to a block. */
export function sealSmall(envelope: Envelope, plain: Buffer): Buffer {
  return Buffer.concat([envelope.head, ...sealBlock(envelope, 0, plain, true).flat()])
}

function sealBlock(envelope: Envelope, block: number, plain: Buffer, isLast: boolean): [Buffer, Buffer][] {
  const count = Math.max(1, Math.ceil(plain.length / CHUNK))
  return Array.from({ length: count }, (_, index) =>
    envelope.seal(
      block * CHUNKS_IN_BLOCK + index,
      plain.subarray(index * CHUNK, (index + 1) * CHUNK),
      isLast && index === count - 1,
    ),
  )
}
