/** Reading in a worker, without leaving each piece to the collector. */

/** Chromium collects a blob's stream that only its own pending read refers to, and that read then never ends. */
const readers = new Set<ReadableStreamBYOBReader>()

/** Each piece has at most `size` bytes, and is valid until the next is asked for. */
export async function* piecesIn(
  stream: ReadableStream<Uint8Array>,
  size: number,
): AsyncGenerator<Uint8Array<ArrayBuffer>> {
  const reader = stream.getReader({ mode: 'byob' })
  readers.add(reader)
  try {
    for (let buffer = new ArrayBuffer(size); ; ) {
      const { done, value } = await reader.read(new Uint8Array(buffer))
      if (done) return
      yield value
      buffer = value.buffer
    }
  } finally {
    readers.delete(reader)
    reader.cancel().catch(() => {})
  }
}

/** The same for a blob, in any browser. */
export async function* piecesOf(blob: Blob, size: number): AsyncGenerator<Uint8Array<ArrayBuffer>> {
  let stream: ReadableStream<Uint8Array>
  try {
    stream = blob.stream()
    stream.getReader({ mode: 'byob' }).releaseLock()
  } catch {
    for (let start = 0; start < blob.size; start += size)
      yield new Uint8Array(await blob.slice(start, start + size).arrayBuffer())
    return
  }
  yield* piecesIn(stream, size)
}
