/** Uploads a file as an age file that is never stored here. The same key makes the same bytes again, so it resumes. */

import { Readable } from 'node:stream'
import { codeOf } from '../../platform/system-error.js'
import type { Call } from '../http/call.js'
import { TransientError } from '../http/retry.js'
import type { TransferResult, UploadSource } from '../types.js'
import { cannotKeep, type FilePlan, newKey, type UploadCheckpoint } from '../upload/checkpoint.js'
import type { Sealer } from '../upload/file.js'
import { resultOf, type UploadJob } from '../upload/job.js'
import { runUpload, SentDiffers } from '../upload/run.js'
import { SourceChanged, type SourceFile } from '../upload/source-file.js'
import { uploadStream } from '../upload/stream.js'
import { Journal } from './journal.js'
import type { Recipients } from './keys.js'
import { SealedSource } from './sealed-source.js'
import { sealStream } from './sealing.js'

export function sealerFor(recipients: Recipients): Sealer {
  return {
    stream: (job, stream) => uploadSealedStream(job, recipients, stream),
    file: (job, file, checkpoint) => uploadSealedFile(job, recipients, file, checkpoint),
  }
}

/** A stream is read once, so its key is never needed again. */
async function uploadSealedStream(
  job: UploadJob,
  recipients: Recipients,
  stream: Exclude<UploadSource, string>,
): Promise<TransferResult> {
  const envelope = await recipients.newEnvelope()
  try {
    const result = await uploadStream({ ...job, isWithoutBase: true }, sealStream(envelope, stream))
    return { ...result, size: envelope.plainSizeFor(result.size) }
  } catch (error) {
    if (stream instanceof Readable) stream.destroy()
    throw error
  }
}

/** One pass. Any change of the file ends in `SentDiffers`, after which the next pass has a new key. */
async function uploadSealedFile(
  job: UploadJob,
  recipients: Recipients,
  file: SourceFile,
  checkpoint: UploadCheckpoint,
): Promise<TransferResult> {
  const journal = await journalFor(job.call, recipients, file, checkpoint)
  const plan = { ...(checkpoint.plan as FilePlan), isLonghaul: job.target.root !== undefined }
  const retrier = job.call.retrier()
  try {
    for (;;) {
      const source = new SealedSource(job, file, journal, checkpoint.keyPath)
      try {
        const sent = await runUpload(job, source, plan, () => checkpoint.save(job.call, plan))
        return { ...resultOf(job, sent), size: file.size, resumedFrom: Math.min(sent.resumedFrom, file.size) }
      } catch (error) {
        source.stop(error)
        if (codeOf(error) !== 'stream_lost') throw error instanceof SourceChanged ? new SentDiffers() : error
        // Unlike a stream, a file can be read again from wherever the server now stands.
        await retrier.after(new TransientError('The server has lost bytes that it had acknowledged.'))
      }
    }
  } finally {
    await journal.close()
  }
}

async function journalFor(
  call: Call,
  recipients: Recipients,
  file: SourceFile,
  checkpoint: UploadCheckpoint,
): Promise<Journal> {
  const { size, identity, modified } = file
  const { plan, keyPath } = checkpoint
  const key = plan?.key ?? newKey()
  const facts = { size, identity, recipients: await recipients.fingerprint(key) }
  const known = plan && keyPath ? await Journal.open(keyPath) : undefined
  if (known?.terms.identity === identity && known.terms.recipients === facts.recipients) return known
  await known?.close()
  if (plan) throw new SentDiffers()
  const envelope = await recipients.newEnvelope()
  const terms = {
    ...facts,
    head: envelope.head.toString('base64'),
    fileKey: Buffer.from(envelope.fileKey).toString('base64'),
  }
  const journal = keyPath
    ? await Journal.create(keyPath, terms).catch((error: unknown) => cannotKeep(call, error))
    : undefined
  await checkpoint.save(call, {
    key,
    size,
    identity,
    modified,
    parts: [{ start: 0, end: envelope.sizeFor(size) }],
  })
  return journal ?? Journal.inMemory(terms)
}
