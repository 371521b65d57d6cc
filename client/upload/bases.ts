/** Finds a file on the server that an upload can copy from. Without one, only the saving is lost. */
import { crc32 } from 'node:zlib'
import { grainOf } from '../../packing/chunker.js'
import { type BaseAnswer, type BaseQuery, sampledBlocks } from '../../protocol/delta.js'
import { BLOCK_SIZE, LIMITS, type Span } from '../../protocol/wire.js'
import { askJson } from '../api/requests.js'
import { BaseIndex } from '../delta/base-index.js'
import { Delta, isWorthMatching, TWIN } from '../delta/delta.js'
import { inOrder, localPages, remotePages } from '../delta/pages.js'
import { ServerError } from '../errors.js'
import type { UploadJob } from './job.js'
import type { Base } from './packer.js'
import type { SourceFile } from './source-file.js'
import type { StreamWindow } from './stream-window.js'

interface Digests {
  likely: string | undefined
  /** Reads the whole file. Undefined if too little is left to send for that to pay. */
  compute: (() => Promise<string>) | undefined
}

/** Returns a base for each of `unsent`, or none. Listing goes on in the background until `job.call` ends. */
export async function basesFor(
  job: UploadJob,
  file: SourceFile,
  unsent: Span[],
  { likely, compute }: Digests,
): Promise<Base[]> {
  const { size } = file
  if (unsent.every(({ start, end }) => end - start <= LIMITS.smallFile) || !mayCopy(job)) return []
  const samples = likely || !compute ? undefined : await samplesOf(file)
  let answer = await ask(job, { size, samples, sha256: likely })
  if (answer?.mayHaveTwin && compute) answer = await ask(job, { size, sha256: await compute() })
  const { twin, version } = answer ?? {}
  if (twin) return unsent.map(() => ({ id: twin, matcher: TWIN }))
  if (!version || !isWorthMatching(version.size, size)) return []
  const grain = grainOf(version.size)
  const index = indexOf(job, version, unsent.find(({ start, end }) => start < end)?.start ?? 0, size)
  const pages = localPages(job.call, { size, read: (buffer, position) => file.read(buffer, position) }, grain)
  return unsent.map(({ start, end }) => ({
    id: version.id,
    matcher: new Delta(index, inOrder(pages, start, end)),
  }))
}

export async function baseForStream(job: UploadJob, window: StreamWindow): Promise<Base | undefined> {
  const version = mayCopy(job) ? (await ask(job, {}))?.version : undefined
  if (!version || version.size <= LIMITS.smallFile) return undefined
  const matcher = new Delta(
    indexOf(job, version, 0, version.size),
    window.cutInto(grainOf(version.size), job.call.signal),
  )
  return { id: version.id, matcher, onDropped: () => window.stopCutting() }
}

function mayCopy({ call, target }: UploadJob): boolean {
  return call.takesPacks(target.root) && !target.chunkSize
}

/** Undefined for a caller who may not read. */
function ask(
  { call, target, name, isNewName }: UploadJob,
  query: Omit<BaseQuery, 'name'>,
): Promise<BaseAnswer | undefined> {
  return askJson<BaseAnswer>(call, target.root as URL, 'api/bases', 'POST', {
    name: isNewName ? undefined : name,
    ...query,
  }).catch((error: unknown) => {
    if (error instanceof ServerError) return undefined
    throw error
  })
}

function indexOf(
  { call, gauge, target }: UploadJob,
  version: { id: string; size: number },
  near: number,
  size: number,
): BaseIndex {
  return new BaseIndex(
    remotePages(call, gauge, { root: target.root as URL, ...version }, grainOf(version.size)),
    near,
    size,
  )
}

async function samplesOf(file: SourceFile): Promise<number[]> {
  const buffer = Buffer.allocUnsafeSlow(Math.min(BLOCK_SIZE, file.size))
  const sums: number[] = []
  for (const start of sampledBlocks(file.size).map((block) => block * BLOCK_SIZE))
    sums.push(crc32(await file.read(buffer.subarray(0, file.size - start), start)))
  return sums
}
