import { Readable } from 'node:stream'
import { UnavailableError } from '../errors.js'
import { withoutPassword } from '../http/urls.js'
import type { TransferResult, UploadSource } from '../types.js'
import { baseForStream } from './bases.js'
import { newKey } from './checkpoint.js'
import { rejectCopy, remoteSha256, resultOf, type UploadJob } from './job.js'
import { send } from './send.js'
import { StreamWindow } from './stream-window.js'

/** Uploads a stream of unknown length. It survives the network, but not the end of this process. */
export async function uploadStream(
  job: UploadJob,
  stream: Exclude<UploadSource, string>,
): Promise<TransferResult> {
  const { call, target, gauge, metadata } = job
  if (job.connections > 1) call.notice('limited', 'A stream is sent over one connection.')
  const window = new StreamWindow(target.root !== undefined, target.chunkSize)
  void window.fill(stream)
  let url: URL | undefined
  const aside = call.aside()
  try {
    const standing = await target.create(call, { key: newKey(), metadata, size: null })
    url = standing.url
    job.onUrl?.(withoutPassword(url))
    gauge.reset(0)
    await send(
      job,
      target,
      window,
      standing,
      job.isWithoutBase ? undefined : await baseForStream({ ...job, call: aside.call }, window),
    )
  } catch (error) {
    window.stop(error)
    if (stream instanceof Readable) stream.destroy()
    // No later run could resume it.
    if (url) await target.abandon(call, url)
    if (!(error instanceof UnavailableError)) throw error
    throw new UnavailableError(
      error.message.replace(' to resume.', '; a stream starts from its beginning.'),
      { cause: error.cause },
    )
  } finally {
    aside.end()
  }
  const { size } = window
  gauge.reset(size, size)
  const sha256 = await window.digest()
  const theirs = await remoteSha256(job, url)
  if (theirs !== undefined && theirs !== sha256) await rejectCopy(job, url, sha256, theirs)
  return resultOf(job, url, { size, sha256, resumedFrom: 0 })
}
