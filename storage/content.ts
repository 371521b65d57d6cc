import { KiB, type Span } from '../protocol/wire.js'
import type { Reader, Store } from './store.js'
import type { Upload } from './upload.js'

const CHUNK_SIZE = 64 * KiB

/** An upload's stored bytes, in chunks that are the caller's to keep. */
export async function* contentOf(store: Store, upload: Upload, signal?: AbortSignal): AsyncGenerator<Buffer> {
  yield* chunksOf(await store.openReader(upload), { start: 0, end: upload.offset }, CHUNK_SIZE, signal)
}

/** Closes `reader` in the end. */
export async function* chunksOf(
  reader: Reader,
  { start, end }: Span,
  size: number,
  signal?: AbortSignal,
): AsyncGenerator<Buffer> {
  try {
    for (let position = start; position < end; position += size) {
      signal?.throwIfAborted()
      const chunk = Buffer.allocUnsafeSlow(Math.min(size, end - position))
      await reader.read(chunk, position, end)
      yield chunk
    }
  } finally {
    reader.close()
  }
}
