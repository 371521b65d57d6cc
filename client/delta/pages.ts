/** A file's chunks, a page at a time, from the server or from this machine's disk. */
import { type Chunk, cutPage, decodeChunks } from '../../packing/chunker.js'
import { markHandled } from '../../platform/concurrency.js'
import { type FileAddress, recordUrl } from '../api/requests.js'
import { ServerError } from '../errors.js'
import type { Call } from '../http/call.js'
import { TransientError } from '../http/retry.js'
import type { Gauge } from '../transfer/progress.js'

/** A page holds up to 64 MiB, and these are cut while the other file is being listed. */
const PAGES_AHEAD = 16

export interface Pages {
  size: number
  /** The chunks that follow a cut at `from`. */
  at(from: number): Promise<Chunk[]>
}

export function remotePages(
  call: Call,
  gauge: Gauge,
  file: FileAddress & { size: number },
  grain: number,
): Pages {
  const ask = async (from: number): Promise<Chunk[]> => {
    const url = recordUrl(file, `/chunks?from=${from}&grain=${grain}`)
    const response = await call.send({ method: 'GET', url, root: file.root }).catch((error: unknown) => {
      // A file that the server cannot read is not worth waiting for.
      throw error instanceof TransientError && error.status === 500
        ? new ServerError(500, 'internal_error', error.message)
        : error
    })
    const bytes = await response.bytes()
    gauge.count(bytes.length)
    return decodeChunks(bytes, from)
  }
  return { size: file.size, at: (from) => call.persist(() => ask(from)) }
}

export function localPages(
  { signal }: Call,
  { size, read }: { size: number; read(buffer: Buffer, position: number): Promise<unknown> },
  grain: number,
): Pages {
  const readUnlessStopped = (buffer: Buffer, position: number): Promise<unknown> => {
    signal.throwIfAborted()
    return read(buffer, position)
  }
  return { size, at: (from) => cutPage(readUnlessStopped, { from, size, grain }) }
}

/** Returns the way to get each next page, from `start` until one reaches `end`. After that, or after a failure, they are empty. */
export function inOrder(pages: Pages, start: number, end: number): () => Promise<Chunk[]> {
  const at = (from: number | undefined): Promise<Chunk[]> | Chunk[] =>
    from !== undefined && from < end ? pages.at(from).catch(() => []) : []
  let last: Promise<Chunk[]> | undefined
  const another = (): Promise<Chunk[]> => {
    last = markHandled(last ? last.then((page) => at(page.at(-1)?.end)) : Promise.resolve(at(start)))
    return last
  }
  const queue = Array.from({ length: PAGES_AHEAD }, another)
  return () => {
    queue.push(another())
    return queue.shift() as Promise<Chunk[]>
  }
}
