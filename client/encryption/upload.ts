/** Uploads a file as an age file that is never stored here. The same key makes the same bytes again, so it resumes. */

import { Readable } from 'node:stream'
import { BackgroundHash } from '../../integrity/background-hash.js'
import { markHandled } from '../../platform/concurrency.js'
import { codeOf } from '../../platform/system-error.js'
import { formatSize, quoted } from '../../protocol/text.js'
import { blockStart } from '../../protocol/wire.js'
import { explainLocal } from '../errors.js'
import type { Call } from '../http/call.js'
import { Setback } from '../http/retry.js'
import { resolveUrl, withoutPassword } from '../http/urls.js'
import type { TransferResult, UploadSource } from '../types.js'
import { cannotKeep, newKey, type Plan, type UploadCheckpoint } from '../upload/checkpoint.js'
import type { Sealer } from '../upload/file.js'
import { SentDiffers } from '../upload/file-run.js'
import { rejectCopy, remoteSha256, resultOf, type UploadJob } from '../upload/job.js'
import { send } from '../upload/send.js'
import type { Source } from '../upload/source.js'
import { SourceChanged, type SourceFile } from '../upload/source-file.js'
import { uploadStream } from '../upload/stream.js'
import { StreamWindow } from '../upload/stream-window.js'
import type { Standing } from '../upload/target.js'
import { Journal } from './journal.js'
import type { Recipients } from './keys.js'
import { Envelope } from './payload.js'
import { sealFile, sealStream } from './sealing.js'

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

/** One pass, like a `FileRun`. Any change of the file ends in `SentDiffers`, after which the next pass has a new key. */
async function uploadSealedFile(
  job: UploadJob,
  recipients: Recipients,
  file: SourceFile,
  checkpoint: UploadCheckpoint,
): Promise<TransferResult> {
  if (job.connections > 1) job.call.notice('limited', 'An encrypted file is sent over one connection.')
  const journal = await journalFor(job.call, recipients, file, checkpoint)
  const retrier = job.call.retrier()
  try {
    for (;;) {
      const aside = job.call.aside()
      try {
        return await new SealedRun({ ...job, call: aside.call }, file, journal, checkpoint)
          .run()
          .finally(aside.end)
      } catch (error) {
        if (codeOf(error) !== 'stream_lost') throw error instanceof SourceChanged ? new SentDiffers() : error
        // Unlike a stream, a file can be read again from wherever the server now stands.
        await retrier.after(new Setback('The server has lost bytes that it had acknowledged.'))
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

class SealedRun {
  readonly #job: UploadJob
  readonly #file: SourceFile
  readonly #journal: Journal
  readonly #checkpoint: UploadCheckpoint
  readonly #envelope: Envelope

  constructor(job: UploadJob, file: SourceFile, journal: Journal, checkpoint: UploadCheckpoint) {
    this.#job = job
    this.#file = file
    this.#journal = journal
    this.#checkpoint = checkpoint
    this.#envelope = new Envelope(
      Buffer.from(journal.terms.head, 'base64'),
      Buffer.from(journal.terms.fileKey, 'base64'),
    )
  }

  async run(): Promise<TransferResult> {
    const job = this.#job
    const size = this.#envelope.sizeFor(this.#file.size)
    const standing = await this.#open(size)
    const { url, offset } = standing
    // Marks that were lost cannot speak for what was sent.
    if (standing.size !== size || offset > this.#envelope.sizeFor(this.#journal.reach))
      throw new SentDiffers()
    if (offset > 0)
      job.call.notice(
        'resuming',
        `Resuming ${quoted(job.name)} at ${formatSize(offset)} of ${formatSize(size)}.`,
      )
    job.onUrl?.(withoutPassword(url))
    job.gauge.reset(offset, size)
    // What earlier runs sent is checked alongside, and holds back only the end.
    const checking = offset > 0 ? markHandled(this.#readThrough()) : undefined
    const sent = offset < size ? await this.#send(standing, size, checking) : undefined
    job.gauge.verifying()
    const [sha256, theirs] = [(await (checking ?? sent)) as string, await remoteSha256(job, url)]
    if (theirs !== undefined && theirs !== sha256) await rejectCopy(job, url, sha256, theirs)
    const result = resultOf(job, url, { size, sha256, resumedFrom: offset })
    return { ...result, size: this.#file.size, resumedFrom: Math.min(offset, this.#file.size) }
  }

  async #open(size: number): Promise<Standing> {
    const { call, target, metadata } = this.#job
    const plan = this.#checkpoint.plan as Plan
    const [part] = plan.parts as [Plan['parts'][number]]
    if (!part.url) {
      const created = await target.create(call, {
        key: plan.key,
        size,
        metadata: { ...this.#file.attributes, ...metadata },
      })
      part.url = withoutPassword(created.url)
      await this.#checkpoint.save(call, { ...plan, isLonghaul: target.root !== undefined })
      if (created.offset === 0) return created
    }
    const url = resolveUrl(part.url, target.endpoint)
    return call.persist(() => target.inspect(call, url))
  }

  /** Returns the SHA-256 of what it made, which is the whole file's if it began at the start. */
  async #send(standing: Standing, size: number, checking: Promise<string> | undefined): Promise<string> {
    const { target } = this.#job
    const start = blockStart(standing.offset)
    const window = new StreamWindow(target.root !== undefined, target.chunkSize, start)
    void window.fill(this.#sealed(start, size, checking))
    checking?.catch((error: unknown) => window.stop(error))
    const source: Source = {
      origin: 0,
      doubt: () => {},
      next: async (offset, end, signal) => {
        const slice = await window.next(offset, end, signal)
        await this.#file.wasTouched()
        await this.#journal.secure(offset + slice.length).catch((error: unknown) => {
          throw explainLocal(error, 'write', this.#checkpoint.keyPath as string)
        })
        return slice
      },
    }
    try {
      await send(this.#job, target, source, standing)
      return await window.digest()
    } catch (error) {
      window.stop(error)
      throw error
    }
  }

  /** The last piece waits until all the rest is known to be of one version. */
  async *#sealed(start: number, size: number, checking: Promise<string> | undefined): AsyncGenerator<Buffer> {
    let position = start
    for await (const piece of sealFile(this.#envelope, this.#file, start, this.#journal.guard)) {
      position += piece.length
      if (position === size) await checking
      if (position === size && (await this.#file.needsRereading())) await this.#readThrough()
      yield piece
    }
  }

  /** Holds the whole file to the marks, and returns the SHA-256 of its age file. */
  async #readThrough(): Promise<string> {
    return BackgroundHash.of(
      sealFile(this.#envelope, this.#file, 0, this.#journal.guard),
      this.#job.call.signal,
    )
  }
}
