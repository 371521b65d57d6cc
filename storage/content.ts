import { KiB } from '../protocol/wire.js'
import type { Store } from './store.js'
import type { Upload } from './upload.js'

const CHUNK_SIZE = 64 * KiB

/** An upload's stored bytes, in chunks that are the caller's to keep. */
export async function* contentOf(store: Store, upload: Upload, signal?: AbortSignal): AsyncGenerator<Buffer> {
  const reader = await store.openReader(upload)
  try {
    for (let position = 0; position < upload.offset; position += CHUNK_SIZE) {
      signal?.throwIfAborted()
      const chunk = Buffer.allocUnsafeSlow(Math.min(CHUNK_SIZE, upload.offset - position))
      await reader.read(chunk, position, upload.offset)
      yield chunk
    }
  } finally {
    reader.close()
  }
}
