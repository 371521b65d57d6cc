import type { Readable } from 'node:stream'
import { freeChunks } from '../../platform/tuning/free-chunks.js'
import { noSuchFile, Problem } from '../../protocol/problems.js'
import type { Span } from '../../protocol/wire.js'
import type { Reader } from '../store.js'
import { type Bucket, Missing } from './bucket.js'
import { type ClusterUpload, fileKey, packKey } from './keys.js'
import type { Records } from './records.js'

/** A span of a file that lies in one object, from the object's start unless `skip` says otherwise. */
interface Extent extends Span {
  key: string
  isWholeObject: boolean
  skip?: number
}

interface Flow extends Span {
  body: Readable
  chunks: AsyncIterator<Buffer>
  /** The chunk being handed out, and how much of it has been. */
  chunk: Buffer
  used: number
}

/** Reads a file with ranged GETs, from its segments or its one object. Reads that follow on share a GET. */
export class ClusterReader implements Reader {
  #extents: Extent[] = []
  #flow: Flow | undefined

  constructor(
    private readonly bucket: Bucket,
    private readonly records: Records,
    private upload: ClusterUpload,
    private readonly signal?: AbortSignal,
  ) {}

  async read(buffer: Buffer, position: number, end: number): Promise<void> {
    try {
      await this.bucket.attempt(() => this.#fill(buffer, position, end), this.signal)
    } catch (error) {
      if (!(error instanceof Missing)) throw error
      // The segments go once the file is assembled, which may happen at any moment.
      const now = await this.records.get(this.upload.id)
      if (now?.stem !== this.upload.stem) throw noSuchFile()
      if (this.upload.isAssembled || !now.isAssembled) {
        throw new Problem(
          'upload_damaged',
          `The stored file is damaged: the object that holds byte ${position} is missing or cut short.`,
        )
      }
      this.upload = now
      await this.read(buffer, position, end)
    }
  }

  async extentAt(position: number): Promise<Extent> {
    const { stem, offset, isAssembled, pack, sources = [{ stem, size: offset }] } = this.upload
    if (isAssembled) return { key: fileKey(stem), start: 0, end: offset, isWholeObject: true }
    if (pack)
      return { key: packKey(pack.stem), start: 0, end: offset, isWholeObject: false, skip: pack.start }
    const find = (): Extent | undefined =>
      this.#extents.find(({ start, end }) => start <= position && position < end)
    let base = 0
    for (const source of find() ? [] : sources) {
      if (position < base + source.size) {
        const segments = await this.records.segmentsFrom(source.stem, position - base)
        this.#extents = segments.map(({ start, length, key, objectSize }) => ({
          key,
          start: base + start,
          end: base + start + length,
          isWholeObject: length === objectSize,
        }))
        break
      }
      base += source.size
    }
    const extent = find()
    if (!extent) throw new Missing()
    return extent
  }

  close(): void {
    this.#flow?.body.destroy()
    this.#flow = undefined
  }

  async #fill(buffer: Buffer, position: number, end: number): Promise<void> {
    try {
      for (let done = 0; done < buffer.length; ) {
        const flow =
          this.#flow?.start === position + done ? this.#flow : await this.#open(position + done, end)
        if (flow.used === flow.chunk.length) {
          freeChunks([flow.chunk])
          const next = await flow.chunks.next()
          // A broken connection throws, so this is an object that is shorter than it should be.
          if (next.done) throw new Missing()
          Object.assign(flow, { chunk: next.value, used: 0 })
        }
        const copied = flow.chunk.copy(buffer, done, flow.used)
        flow.used += copied
        flow.start += copied
        done += copied
        if (flow.start < flow.end) continue
        // Reading to the end frees the connection for the next request.
        await flow.chunks.next()
        this.close()
      }
    } catch (error) {
      this.close()
      throw error
    }
  }

  async #open(start: number, wantedEnd: number): Promise<Flow> {
    this.close()
    const extent = await this.extentAt(start)
    const end = Math.min(wantedEnd, extent.end)
    const shift = (extent.skip ?? 0) - extent.start
    const body = await this.bucket.open(extent.key, { start: start + shift, end: end + shift }, this.signal)
    this.#flow = { start, end, body, chunks: body[Symbol.asyncIterator](), chunk: Buffer.alloc(0), used: 0 }
    return this.#flow
  }
}
