/**
 * Uploads a local file. A very small one goes in a single request. Any other has a checkpoint, which names its upload on the
 * server, so that a later call can resume it. If the file changes, or the server loses the upload, `recover` drops what is
 * of no more use and another pass begins. So does one if somebody has stored a newer version of the name meanwhile.
 */

import { sha256Of } from '../../platform/checksums.js'
import { codeOf } from '../../platform/system-error.js'
import { quoted } from '../../protocol/text.js'
import { BLOCK_SIZE, blockCount, LIMITS } from '../../protocol/wire.js'
import { currentAmong } from '../api/requests.js'
import { explainLocal, hasStatus, IntegrityError, LocalFileError } from '../errors.js'
import { resolveUrl } from '../http/urls.js'
import type { TransferResult } from '../types.js'
import { type FilePlan, newKey, UploadCheckpoint } from './checkpoint.js'
import { FileSource } from './file-source.js'
import { resultOf, type UploadJob } from './job.js'
import { runUpload, SentDiffers } from './run.js'
import { smallSource } from './small-source.js'
import { SourceChanged, SourceFile } from './source-file.js'
import { uploadStream } from './stream.js'

/** How often a file can go back to an earlier content, and a rerun still find it. */
const MOST_UNDONE = 10
const MOST_PASSES = 6
/** Small enough to get through a link on which a larger file's requests would have to shrink. */
const SINGLE_REQUEST = LIMITS.smallFile / 2

/** The copies matched their block checksums, and were wrong all the same. The server's file has been withdrawn. */
class BadBase extends Error {}

/** How a file is sent when it is to be encrypted. */
export interface Sealer {
  stream: typeof uploadStream
  file: typeof resume
}

export async function uploadFile(given: UploadJob, path: string, sealer?: Sealer): Promise<TransferResult> {
  let job = given
  let hasDiffered = false
  /** In a submission: the overtaken upload that the next one follows. After trouble, keys are random. */
  let after: string | undefined = ''
  let checkpoint: UploadCheckpoint | undefined
  try {
    for (let pass = 1; ; pass++) {
      const file = await SourceFile.open(path)
      try {
        // A new modification time ended a pass although no content differed, so that time is ignored from now on.
        file.trustsTime = pass < 3 || hasDiffered
        file.isDistrusted = job.checksum === true
        if (!(await file.hasTrueSize())) return await (sealer?.stream ?? uploadStream)(job, file.stream())
        // It needs no checkpoint.
        if (!sealer && job.target.root && file.size <= SINGLE_REQUEST) {
          const source = await smallSource(job, file)
          const key = keyInSubmission(job, await source.sha256(), after)
          const result = resultOf(job, await runUpload(job, source, planFor({ ...job, key }, file)))
          if (!key || !(await isOvertaken(job, result))) return result
          after = pass < MOST_UNDONE ? (result.id as string) : undefined
          continue
        }
        // If the upload that this finds proves to be of other content, the next pass makes a new one.
        job = { ...job, key: keyInSubmission(job, `${file.size} ${file.modified}`, after) }
        checkpoint ??= await UploadCheckpoint.open(
          job.call,
          job.target.endpoint,
          path,
          job.name,
          sealer !== undefined,
        )
        if (checkpoint.plan?.isLonghaul) job = { ...job, target: job.target.asLonghaul() }
        if (job.target.root && checkpoint.plan?.parts[0]?.url)
          job.call.transport.known.add(job.target.root.href)
        const result = await (sealer?.file ?? resume)(job, file, checkpoint)
        const isStale =
          result.size > 0 && result.resumedFrom >= result.size && (await isOvertaken(job, result))
        await checkpoint.clear()
        if (!isStale) return result
        after = pass < MOST_UNDONE ? (result.id as string) : undefined
        job.call.notice(
          'restarting',
          `${quoted(job.name)} has had a newer version since it was sent; sending it again.`,
        )
      } catch (error) {
        after = undefined
        if (error instanceof BadBase) job = { ...job, isWithoutBase: true }
        hasDiffered ||= error instanceof SentDiffers
        await recover(job, file, checkpoint, error, pass >= MOST_PASSES)
      } finally {
        await file.close()
      }
    }
  } catch (error) {
    throw explainLocal(error, 'read', path)
  } finally {
    await checkpoint?.close()
  }
}

/** A guest cannot list what they have sent. With the same key, a rerun finds the same upload, and only proves it. */
function keyInSubmission(
  { call, name }: UploadJob,
  version: string,
  after: string | undefined,
): string | undefined {
  return after === undefined
    ? after
    : call.submission && sha256Of(JSON.stringify([call.submission, name, version, after]))
}

/** An earlier run may have sent all of it, and somebody another version since. Success must mean the newest. */
async function isOvertaken({ call, target }: UploadJob, { id }: TransferResult): Promise<boolean> {
  return target.root && id ? (await currentAmong(call, target.root, [id]))?.length === 0 : false
}

async function resume(
  job: UploadJob,
  file: SourceFile,
  checkpoint: UploadCheckpoint,
): Promise<TransferResult> {
  const known = checkpoint.plan
  // Without block checksums to compare, any sign of a change has to count as one.
  if (known && (known.size !== file.size || (!job.target.root && known.identity !== file.identity)))
    throw new SentDiffers()
  const plan = known ?? planFor(job, file, await partsFor(job, file.size))
  const save = (): Promise<void> => checkpoint.save(job.call, plan)
  if (!known) await save()
  // Only a new upload may skip the reading. One from an earlier run may since have been overtaken by another version.
  const knownSha256 = known || job.key ? undefined : await job.sentDigests?.find(file)
  const source = new FileSource(job, file, plan, save, knownSha256)
  try {
    const uploaded = await runUpload(job, source, plan, save)
    if (job.target.root && uploaded.sha256 !== knownSha256) await job.sentDigests?.keep(file, uploaded.sha256)
    return resultOf(job, uploaded)
  } catch (error) {
    throw source.hasBase && codeOf(error) === 'digest_mismatch' ? new BadBase() : error
  } finally {
    source.close()
  }
}

/** For a server from before pieces, several connections mean several uploads, which it joins. */
async function partsFor({ pool, target, call }: UploadJob, size: number): Promise<number> {
  // A rerun would send parts again, since their join has consumed them.
  if (call.submission) return 1
  const count = Math.min(pool.chosenSize ?? 1, blockCount(size))
  return count > 1 && target.root && (target.chunkSize || !(await target.takesPieces(call))) ? count : 1
}

function planFor(
  { target, key = newKey() }: UploadJob,
  { size, identity, modified }: SourceFile,
  count = 1,
): FilePlan {
  const blocks = blockCount(size)
  const boundary = (index: number): number =>
    Math.min(size, Math.round((index * blocks) / count) * BLOCK_SIZE)
  const parts = Array.from({ length: count }, (_, index) => ({
    start: boundary(index),
    end: boundary(index + 1),
  }))
  return {
    key,
    size,
    identity,
    modified,
    parts,
    isLonghaul: target.root !== undefined,
  }
}

/** Prepares for another pass, or throws. */
async function recover(
  job: UploadJob,
  file: SourceFile,
  checkpoint: UploadCheckpoint | undefined,
  error: unknown,
  isLast: boolean,
): Promise<void> {
  const { call } = job
  const name = quoted(file.path)
  const hasChanged = error instanceof SourceChanged || codeOf(error) === 'EOF'
  if (error instanceof BadBase) {
    call.notice('restarting', `The server's older copy of ${name} is damaged; sending all of it.`)
    return checkpoint?.clear()
  }
  if (isLast && (hasChanged || error instanceof SentDiffers)) {
    if (!hasChanged) await discard(job, checkpoint)
    throw new LocalFileError(
      'source_changed',
      file.path,
      `${name} keeps changing. Upload it when it is at rest, or upload a copy.`,
    )
  }
  if (hasChanged)
    return call.notice('restarting', `${name} was modified during the upload; checking what was sent.`)
  if (error instanceof SentDiffers) {
    call.notice('restarting', `${name} has changed since part of it was sent; starting over.`)
    return discard(job, checkpoint)
  }
  const isGone = hasStatus(error, 404, 410) && !['link_expired', 'not_longhaul'].includes(error.code)
  if (isGone && !isLast && checkpoint?.plan?.parts.some((part) => part.url)) {
    call.notice('restarting', `The server no longer has the upload of ${name}; starting over.`)
    return discard(job, checkpoint)
  }
  // Nothing can be resumed from a damaged upload, so the next run must not try.
  if (error instanceof IntegrityError) await checkpoint?.clear()
  throw error
}

/** Deletes the unfinished uploads of a plan. A whole file is one true version, and stays. */
async function discard({ call, target }: UploadJob, checkpoint: UploadCheckpoint | undefined): Promise<void> {
  const parts = checkpoint?.plan?.parts ?? []
  const withdraw = async (url: URL): Promise<void> => {
    const status = parts.length === 1 ? await target.inspect(call, url).catch(() => undefined) : undefined
    if (parts.length > 1 || (status && status.offset !== status.size))
      await target.abandon(call, url, { ifUnfinished: true })
  }
  await Promise.all(parts.map(({ url }) => url && withdraw(resolveUrl(url, target.endpoint))))
  call.signal.throwIfAborted()
  await checkpoint?.clear()
}
