/**
 * Cuts a file where its content says, so that an insertion moves no cut but those beside it. Both ends must cut alike:
 * `docs/http-api.md` has the rule.
 */
import { createHash, type Hash } from 'node:crypto'
import { KiB, MiB, type Span } from '../protocol/wire.js'

export const GRAINS = { least: KiB, most: 4 * MiB } as const
const HASH_SIZE = 16
const ENTRY_SIZE = 4 + HASH_SIZE
const READ_SIZE = 256 * KiB
/** A page ends at whichever comes first, so that waiting for one never looks like a stall. */
const PAGE = { bytes: 64 * MiB, chunks: 4096, milliseconds: 400 }

let gear: Int32Array | undefined

export interface Chunk extends Span {
  /** The start of its SHA-256, a byte to a letter. */
  hash: string
}

/** The average length of a file's chunks. It weighs the list's length against what an edit costs. */
export function grainOf(size: number): number {
  const grain = 2 ** Math.round(Math.log2(Math.max(2 * Math.sqrt(size), size / 2 ** 18, GRAINS.least)))
  return Math.min(grain, GRAINS.most)
}

export class Chunker {
  /** Those that have ended. The caller takes them out. */
  readonly chunks: Chunk[] = []
  readonly #grain: number
  #hash: Hash = createHash('sha256')
  #start: number
  #length = 0
  #rolling = 0

  constructor(grain: number, position: number) {
    this.#grain = grain
    this.#start = position
  }

  add(bytes: Uint8Array): void {
    for (let done = 0; done < bytes.length; ) {
      const cut = this.#nextCut(bytes, done)
      const end = cut ?? bytes.length
      this.#hash.update(bytes.subarray(done, end))
      this.#length += end - done
      done = end
      if (cut !== undefined) this.cut()
    }
  }

  /** Ends a chunk here, as the file's end does. */
  cut(): void {
    if (this.#length === 0) return
    const start = this.#start
    const end = this.#start + this.#length
    this.chunks.push({ start, end, hash: this.#hash.digest().toString('latin1', 0, HASH_SIZE) })
    ;[this.#hash, this.#start, this.#length, this.#rolling] = [createHash('sha256'), end, 0, 0]
  }

  #nextCut(bytes: Uint8Array, from: number): number | undefined {
    gear ??= Int32Array.from({ length: 256 }, (_, byte) =>
      createHash('sha256').update(Uint8Array.of(byte)).digest().readInt32BE(),
    )
    const table = gear
    const shortest = this.#grain / 2
    const topBits = -1 << (Math.clz32(shortest) + 1)
    const longest = from + 4 * this.#grain - this.#length
    const end = Math.min(bytes.length, longest) | 0
    let rolling = this.#rolling | 0
    for (let index = (from + Math.max(0, shortest - this.#length)) | 0; index < end; index++) {
      rolling = ((rolling << 1) + (table[bytes[index] as number] as number)) | 0
      if ((rolling & topBits) === 0) return index + 1
    }
    this.#rolling = rolling
    return end === longest ? end : undefined
  }
}

/** The next chunks of a file of `size` bytes, cut from `from` on: at least one, unless that is its end. */
export async function cutPage(
  read: (buffer: Buffer, position: number, end: number) => Promise<unknown>,
  { from, size, grain }: { from: number; size: number; grain: number },
): Promise<Chunk[]> {
  const chunker = new Chunker(grain, from)
  const { chunks } = chunker
  const buffer = Buffer.allocUnsafeSlow(READ_SIZE)
  const end = Math.min(size, from + PAGE.bytes)
  const endAt = performance.now() + PAGE.milliseconds
  let position = from
  while (
    position < end &&
    chunks.length < PAGE.chunks &&
    (chunks.length === 0 || performance.now() < endAt)
  ) {
    const bytes = buffer.subarray(0, end - position)
    await read(bytes, position, end)
    chunker.add(bytes)
    position += bytes.length
  }
  if (position === size) chunker.cut()
  return chunks
}

export function encodeChunks(chunks: Chunk[]): Buffer {
  const bytes = Buffer.allocUnsafe(chunks.length * ENTRY_SIZE)
  for (const [index, { start, end, hash }] of chunks.entries())
    bytes.write(hash, bytes.writeUInt32BE(end - start, index * ENTRY_SIZE), 'latin1')
  return bytes
}

export function decodeChunks(bytes: Buffer, from: number): Chunk[] {
  let end = from
  return Array.from({ length: Math.floor(bytes.length / ENTRY_SIZE) }, (_, index) => {
    const at = index * ENTRY_SIZE
    const start = end
    end += bytes.readUInt32BE(at)
    return { start, end, hash: bytes.toString('latin1', at + 4, at + ENTRY_SIZE) }
  })
}
