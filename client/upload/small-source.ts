import { crc32 } from 'node:zlib'
import { sha256Of } from '../../platform/checksums.js'
import { feedOf } from './feed.js'
import type { UploadJob } from './job.js'
import type { Source } from './run.js'
import type { Slices } from './slices.js'
import { SourceChanged, type SourceFile } from './source-file.js'

/** A file of under a block, which travels with its creation unless a proxy finds even that too large. */
export async function smallSource(job: UploadJob, file: SourceFile): Promise<Source> {
  const { call, gauge, throttle } = job
  const { size } = file
  const content = await file.read(Buffer.allocUnsafe(size), 0)
  if ((await file.needsRereading()) && !content.equals(await file.read(Buffer.allocUnsafe(size), 0)))
    throw new SourceChanged()
  gauge.reset(0, size)
  for await (const slice of throttle.pace([content], call.signal)) gauge.advance(slice.length)
  const body = (): Buffer => {
    gauge.count(size)
    return content
  }
  const slices: Slices = {
    origin: 0,
    next: async (start, limit) => {
      const bytes = content.subarray(start, limit)
      return { length: bytes.length, sums: [crc32(content.subarray(0, limit))], chunks: () => [bytes] }
    },
  }
  return {
    metadata: { ...file.attributes, ...job.metadata },
    opening:
      size > 0 ? { length: size, sums: [crc32(content)], body, rate: call.transport.uploadRate } : undefined,
    feed: (own, { status }) => feedOf({ ...job, call: own }, slices, status),
    sha256: async () => sha256Of(content),
  }
}
