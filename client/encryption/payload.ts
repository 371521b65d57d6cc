/** The payload of age v1: chunks of 64 KiB under counter nonces, so it can be made again, or opened, from any chunk. */
import { createCipheriv, createDecipheriv, hkdfSync } from 'node:crypto'
import { KiB } from '../../protocol/wire.js'

export const CHUNK: number = 64 * KiB
export const TAG = 16
export const NONCE = 16
const CIPHER = 'chacha20-poly1305'

/** One age file's start, and the key to the rest. */
export class Envelope {
  readonly #key: Buffer

  constructor(
    /** The header, and the payload's nonce. */
    readonly head: Buffer,
    readonly fileKey: Uint8Array,
  ) {
    this.#key = Buffer.from(hkdfSync('sha256', fileKey, head.subarray(-NONCE), 'payload', 32))
  }

  sizeFor(plainSize: number): number {
    return this.head.length + plainSize + TAG * Math.max(1, Math.ceil(plainSize / CHUNK))
  }

  plainSizeFor(size: number): number {
    const payload = size - this.head.length
    return Math.max(0, payload - TAG * Math.max(1, Math.ceil(payload / (CHUNK + TAG))))
  }

  /** Where a chunk starts in the age file. */
  offsetOf(index: number): number {
    return this.head.length + index * (CHUNK + TAG)
  }

  /** Two different contents for one `index` must never both leave this machine. */
  seal(index: number, plain: Uint8Array, isLast: boolean): [text: Buffer, tag: Buffer] {
    const cipher = createCipheriv(CIPHER, this.#key, nonceOf(index, isLast), { authTagLength: TAG })
    const text = cipher.update(plain)
    cipher.final()
    return [text, cipher.getAuthTag()]
  }

  /** Undefined unless it is authentic. Only an empty file may end in an empty chunk. */
  open(index: number, sealed: Buffer, isLast: boolean): Buffer | undefined {
    if (sealed.length < TAG + Math.min(1, index)) return undefined
    const decipher = createDecipheriv(CIPHER, this.#key, nonceOf(index, isLast), { authTagLength: TAG })
    const plain = decipher.setAuthTag(sealed.subarray(-TAG)).update(sealed.subarray(0, -TAG))
    try {
      decipher.final()
      return plain
    } catch {
      return undefined
    }
  }
}

/** An 11-byte counter, and a flag on the last chunk. */
function nonceOf(index: number, isLast: boolean): Buffer {
  const nonce = Buffer.alloc(12)
  nonce.writeUIntBE(index, 5, 6)
  nonce[11] = isLast ? 1 : 0
  return nonce
}

/** Cuts a flow into chunks of `size`, each valid until the next. A full one is held until it is known not to be the last. */
export async function* chunksOf(
  flow: AsyncIterable<Uint8Array> | Iterable<Uint8Array>,
  size: number,
): AsyncGenerator<[chunk: Buffer, isLast: boolean]> {
  const buffer = Buffer.allocUnsafeSlow(size)
  let filled = 0
  for await (const bytes of flow) {
    for (let done = 0; done < bytes.length; ) {
      if (filled === size) {
        yield [buffer, false]
        filled = 0
      }
      const piece = bytes.subarray(done, done + size - filled)
      buffer.set(piece, filled)
      filled += piece.length
      done += piece.length
    }
  }
  yield [buffer.subarray(0, filled), true]
}

/** The flow without its first `count` bytes. */
export async function* skipping(flow: AsyncIterable<Buffer>, count: number): AsyncGenerator<Buffer> {
  let left = count
  for await (const bytes of flow) {
    if (left < bytes.length) yield bytes.subarray(left)
    left = Math.max(0, left - bytes.length)
  }
}
