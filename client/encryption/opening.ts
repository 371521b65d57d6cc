/** An age file in, plain bytes out. None is passed on before its chunk has proved authentic. */
import { freeChunks } from '../../platform/tuning/free-chunks.js'
import { BLOCK_SIZE } from '../../protocol/wire.js'
import { type Identities, notAuthentic } from './keys.js'
import { CHUNK, chunksOf, type Envelope, TAG } from './payload.js'

/** `sealed` starts at chunk `first`. It yields up to a block at a time, whose memory is used again two pieces later. */
export async function* openChunks(
  envelope: Envelope,
  sealed: AsyncIterable<Buffer> | Iterable<Buffer>,
  name: string,
  first = 0,
): AsyncGenerator<Buffer> {
  const buffers: Buffer[] = []
  let index = first
  let turn = 0
  let texts = [] as Buffer[]
  for await (const [chunk, isLast] of chunksOf(sealed, CHUNK + TAG)) {
    const plain = envelope.open(index, chunk, isLast)
    if (!plain) throw notAuthentic(name, `the chunk at byte ${envelope.offsetOf(index)} fails its check`)
    texts.push(plain)
    if (++index % (BLOCK_SIZE / CHUNK) !== 0 && !isLast) continue
    const buffer = buffers[turn] ?? Buffer.allocUnsafeSlow(isLast ? texts.length * CHUNK : BLOCK_SIZE)
    buffers[turn] = buffer
    const length = texts.reduce((at, text) => at + text.copy(buffer, at), 0)
    freeChunks(texts)
    ;[turn, texts] = [1 - turn, []]
    if (length > 0) yield buffer.subarray(0, length)
  }
}

/** For a file of up to a block. */
export async function openSmall(identities: Identities, sealed: Buffer, name: string): Promise<Buffer> {
  const envelope = await identities.open(sealed, name)
  const pieces: Buffer[] = []
  for await (const piece of openChunks(envelope, [sealed.subarray(envelope.head.length)], name))
    pieces.push(piece)
  return Buffer.concat(pieces)
}
