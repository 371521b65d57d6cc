import { Readable } from 'node:stream'
import { UnavailableError } from '../errors.js'
import type { TransferResult, UploadSource } from '../types.js'
import { baseForStream } from './bases.js'
import { newKey } from './checkpoint.js'
import { feedOf } from './feed.js'
import { resultOf, type UploadJob } from './job.js'
import type { Base } from './packer.js'
import { runUpload, type Source } from './run.js'
import { StreamWindow } from './stream-window.js'

/** Uploads a stream of unknown length. It survives the network, but not the end of this process. */
export async function uploadStream(
  job: UploadJob,
  stream: Exclude<UploadSource, string>,
): Promise<TransferResult> {
  const { call, target, metadata } = job
  const window = new StreamWindow(target.root !== undefined, target.chunkSize)
  void window.fill(stream)
  let unfinished: URL | undefined
  let base: Base | undefined
  const source: Source = {
    metadata,
    begin: async (own, [part]) => {
      unfinished = part?.status.url
      if (!job.isWithoutBase) base = await baseForStream({ ...job, call: own }, window)
    },
    feed: (own, { status }) => feedOf({ ...job, call: own }, window, status, base),
    sha256: () => {
      unfinished = undefined
      return window.digest()
    },
  }
  try {
    return resultOf(job, await runUpload(job, source, { key: newKey(), parts: [{ start: 0, end: null }] }))
  } catch (error) {
    window.stop(error)
    if (stream instanceof Readable) stream.destroy()
    // No later run could resume it.
    if (unfinished) await target.abandon(call, unfinished)
    if (!(error instanceof UnavailableError)) throw error
    throw new UnavailableError(
      error.message.replace(' to resume.', '; a stream starts from its beginning.'),
      { cause: error.cause },
    )
  }
}
