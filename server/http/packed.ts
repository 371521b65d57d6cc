/** Packed bodies: reading one as the bytes that it stands for, and what a downloader asks of one. */
import { Readable } from 'node:stream'
import { finished } from 'node:stream/promises'
import type { Context } from 'koa'
import { BadFrame } from '../../packing/frames.js'
import { type Unpacking, unpack } from '../../packing/unpack.js'
import type { Compress } from '../../protocol/delta.js'
import { Problem } from '../../protocol/problems.js'
import { HEADER } from '../../protocol/wire.js'
import { coalesce } from '../uploads/coalesce.js'
import type { Body } from '../uploads/inputs.js'
import { problemOf } from './errors.js'
import type { Exchange } from './exchange.js'
import { countIn, headerText } from './parameters.js'

export interface PackWish {
  compress: Compress
  /** The answer ends once it holds this many bytes that look compressible, so that the client can choose anew. */
  limit: number
}

export function packWishOf(ctx: Context): PackWish | undefined {
  const [, compress, limit] = /^(auto|on|off)(?:; ?limit=([1-9]\d*))?$/.exec(ctx.get(HEADER.pack)) ?? []
  return compress
    ? { compress: compress as Compress, limit: Number(limit ?? Number.POSITIVE_INFINITY) }
    : undefined
}

/** Gives `work` the request's body, unpacked if it says that it is packed. */
export async function withUnpacked<T>(
  exchange: Exchange,
  copy: Unpacking['copy'],
  work: (body: Body) => Promise<T>,
): Promise<T> {
  const body = exchange.body()
  const length = countIn(headerText(exchange.ctx, HEADER.packed), 'Longhaul-Packed')
  if (length === undefined) return work(body)
  const stop = new AbortController()
  async function* frames(): AsyncGenerator<Buffer> {
    for await (const chunks of coalesce(body, stop.signal)) yield* chunks
  }
  async function* bytes(most: number): AsyncGenerator<Buffer> {
    let left = most
    const onUnpacked = (more: number): void => {
      left -= more
    }
    try {
      yield* unpack(frames(), { most, copy, onUnpacked })
      if (left > 0) throw new BadFrame('its frames stand for fewer bytes than it says')
    } catch (error) {
      // As far as can be told here, a bit has flipped on the way.
      throw error instanceof BadFrame
        ? new Problem('checksum_mismatch', `The packed body cannot be read: ${error.message}. Send it again.`)
        : problemOf(error)
    }
  }
  const stream = Readable.from(bytes(length), { highWaterMark: 1 })
  try {
    return await work({ ...body, stream, length })
  } finally {
    stop.abort()
    await finished(stream.destroy()).catch(() => {})
  }
}
