/** One pass at uploading a file: find or create its uploads, send what is missing, and prove the result. */

import { crc32 } from 'node:zlib'
import { differingBlocks } from '../../integrity/block-summer.js'
import { Follower } from '../../integrity/follower.js'
import { Wakeup } from '../../platform/concurrency.js'
import { formatSize, quoted } from '../../protocol/text.js'
import { BLOCK_SIZE, blockCount, blockOf } from '../../protocol/wire.js'
import { fetchSums } from '../api/requests.js'
import { hasStatus, IntegrityError } from '../errors.js'
import type { Call } from '../http/call.js'
import { resolveUrl, withoutPassword } from '../http/urls.js'
import { hashFile } from '../transfer/transfer.js'
import type { TransferResult } from '../types.js'
import { basesFor } from './bases.js'
import { newKey, type Plan, type UploadCheckpoint } from './checkpoint.js'
import { FileSpan } from './file-span.js'
import { rejectCopy, remoteSha256, resultOf, type UploadJob } from './job.js'
import type { Base } from './packer.js'
import { send } from './send.js'
import type { SourceFile } from './source-file.js'
import type { Standing } from './target.js'

/** How many blocks are compared at a time when checking what earlier runs sent. */
const CHECK_STEP = 1024

/** What the server has is of another version of the file. */
export class SentDiffers extends Error {}

/** The copies matched their block checksums, and were wrong all the same. The server's file has been withdrawn. */
export class BadBase extends Error {}

type Part = Plan['parts'][number] & { standing: Standing }

export function planFor(
  { connections, target, call }: UploadJob,
  { size, identity, modified }: SourceFile,
): Plan {
  if (connections > 1 && !target.root)
    call.notice('limited', 'Only a Longhaul server takes several connections; using one.')
  const blocks = blockCount(size)
  const count = target.root ? Math.max(1, Math.min(connections, blocks)) : 1
  const boundary = (index: number): number =>
    Math.min(size, Math.round((index * blocks) / count) * BLOCK_SIZE)
  const parts = Array.from({ length: count }, (_, index) => ({
    start: boundary(index),
    end: boundary(index + 1),
  }))
  return { key: newKey(), size, identity, modified, parts, isLonghaul: target.root !== undefined }
}

export class FileRun {
  readonly #job: UploadJob
  readonly #file: SourceFile
  readonly #checkpoint: UploadCheckpoint
  readonly #plan: Plan
  #follower!: Follower
  /** What `#follower` has found, once it has been asked. */
  #sha256: Promise<string> | undefined

  constructor(job: UploadJob, file: SourceFile, checkpoint: UploadCheckpoint, plan: Plan) {
    this.#job = job
    this.#file = file
    this.#checkpoint = checkpoint
    this.#plan = plan
  }

  async run(): Promise<TransferResult> {
    const { call, gauge, name, target, onUrl } = this.#job
    const { size, path } = this.#file
    const parts = this.#plan.isJoining ? [] : await this.#openParts()
    const resumedFrom = this.#plan.isJoining
      ? size
      : parts.reduce((sum, part) => sum + part.standing.offset, 0)
    if (resumedFrom > 0)
      call.notice(
        'resuming',
        `Resuming ${quoted(name)} at ${formatSize(resumedFrom)} of ${formatSize(size)}.`,
      )
    const single = parts.length === 1 ? parts[0]?.standing.url : undefined
    if (single) onUrl?.(withoutPassword(single))
    gauge.reset(resumedFrom, size)

    this.#follower = new Follower(path, { sums: resumedFrom > 0 && target.root !== undefined })
    const aside = call.aside()
    try {
      if (!single) this.#follower.follow(size)
      const bases = await this.#findBases(aside.call, parts, resumedFrom)
      await this.#sendParts(parts, bases)
      aside.end()
      if (parts.length > 1 && (await this.#file.needsRereading())) await this.#checkAgain(parts)
      const url = single ?? (await this.#join())
      this.#follower.follow(size)
      const theirs = await remoteSha256(this.#job, url)
      const sha256 = await this.#digest()
      if (theirs === sha256) return resultOf(this.#job, url, { size, sha256, resumedFrom })
      const wasTouched = await this.#file.wasTouched()
      if (theirs === undefined) return resultOf(this.#job, url, { size, sha256, resumedFrom })
      if (
        wasTouched ||
        (this.#file.isDistrusted && bases.length === 0) ||
        (this.#plan.identity !== this.#file.identity && resumedFrom === size)
      )
        throw new SentDiffers()
      return await rejectCopy(this.#job, url, sha256, theirs).catch((error: unknown) => {
        throw bases.length > 0 && error instanceof IntegrityError ? new BadBase() : error
      })
    } finally {
      aside.end()
      this.#follower.close()
    }
  }

  #digest(): Promise<string> {
    this.#sha256 ??= this.#follower.digest(this.#file.size, this.#job.call.signal)
    return this.#sha256
  }

  async #findBases(call: Call, parts: Part[], resumedFrom: number): Promise<Base[]> {
    const [job, file, plan] = [this.#job, this.#file, this.#plan]
    if (job.isWithoutBase) return []
    const compute = async (): Promise<string> => {
      job.gauge.verifying()
      plan.sha256 = await this.#digest()
      await this.#checkpoint.save(call, plan)
      job.gauge.reset(resumedFrom, file.size)
      return plan.sha256
    }
    return basesFor(
      { ...job, call },
      file,
      parts.map(({ start, end, standing }) => ({ start: start + standing.offset, end })),
      {
        likely: job.likelySha256 ?? (plan.identity === file.identity ? plan.sha256 : undefined),
        compute: resumedFrom < file.size / 2 ? compute : undefined,
      },
    )
  }

  async #openParts(): Promise<Part[]> {
    const { call, target } = this.#job
    const plan = this.#plan
    const isSplit = plan.parts.length > 1
    const parts: Part[] = []
    const isNew = plan.parts.some((part) => !part.url)
    await call.together(
      plan.parts.map((part, index) => async (own) => {
        const size = part.end - part.start
        // A hook's receiver may judge a part by its name. A declared SHA-256 is the whole file's.
        const { sha256: _sha256, ...ofPart } = this.#metadata()
        const form = isSplit ? { metadata: ofPart, concat: 'partial' } : { metadata: this.#metadata() }
        const created = part.url
          ? undefined
          : await target.create(own, { key: `${plan.key}-${index}`, size, ...form })
        part.url ??= withoutPassword((created as Standing).url)
        const url = resolveUrl(part.url, target.endpoint)
        const standing = created?.offset === 0 ? created : await own.persist(() => target.inspect(own, url))
        if (standing.size !== size) throw new SentDiffers()
        parts[index] = { ...part, standing }
      }),
    )
    if (isNew) await this.#checkpoint.save(call, plan)
    return parts
  }

  /** What was sent before is checked alongside, and holds back only the end: a mix of versions is never whole. */
  async #sendParts(parts: Part[], bases: Base[]): Promise<void> {
    const { call, target } = this.#job
    const checked = new Wakeup()
    let isChecked = parts.every(({ standing }) => standing.offset === 0)
    const check = async (own: Call): Promise<void> => {
      for (const part of parts) await this.#checkSent(own, part)
      isChecked = true
      checked.wake()
    }
    const sendPart = (part: Part, own: Call): Promise<void> => {
      // Parts become a file only at the join, so they are read again then.
      const isWholeFile = parts.length === 1
      const source = new FileSpan(this.#file, part, {
        withSums: target.root !== undefined,
        isExact: target.chunkSize !== undefined,
        // Without block checksums, the hash must have read each byte before it is sent: see `#checkAgain`.
        onReach: async (position) => {
          this.#follower.follow(target.root ? position : this.#file.size)
          if (!target.root) await this.#follower.reach(position, own.signal)
        },
        isChecked: (wasTouched) => isChecked && !((wasTouched || this.#file.isDistrusted) && isWholeFile),
        check: async () => {
          if (!isChecked) await checked.wait(own.signal)
          own.signal.throwIfAborted()
          if (isWholeFile && (await this.#file.needsRereading())) await this.#checkAgain(parts)
        },
      })
      return send({ ...this.#job, call: own }, target, source, part.standing, bases[parts.indexOf(part)])
    }
    await call.together([check, ...parts.map((part) => (own: Call) => sendPart(part, own))])
  }

  /** Reads a touched file a second time. If that gives what was sent, it was all there at one moment between. */
  async #checkAgain(parts: Part[]): Promise<void> {
    const { call, target } = this.#job
    const { path, size } = this.#file
    const before = this.#follower
    this.#follower = new Follower(path, { sums: target.root !== undefined })
    this.#sha256 = undefined
    try {
      if (!target.root) {
        const [first, second] = [
          await before.digest(size, call.signal),
          await hashFile(path, size, call.signal),
        ]
        if (first !== second.sha256) throw new SentDiffers()
        return
      }
      for (const part of parts) {
        const standing = await call.persist(() => target.inspect(call, part.standing.url))
        await this.#checkSent(call, { ...part, standing })
      }
    } finally {
      before.close()
    }
  }

  async #checkSent(call: Call, { start, standing }: Part): Promise<void> {
    const follower = this.#follower
    const address = this.#job.target.addressOf(standing.url)
    if (!address) return
    const wholeBlocks = blockOf(standing.offset)
    if (standing.tailSum !== undefined) {
      const tail = await this.#file.read(
        Buffer.allocUnsafe(standing.offset % BLOCK_SIZE),
        start + wholeBlocks * BLOCK_SIZE,
      )
      if (crc32(tail) !== standing.tailSum) throw new SentDiffers()
    }
    for (let first = 0; first < wholeBlocks; first += CHECK_STEP) {
      const end = Math.min(wholeBlocks, first + CHECK_STEP)
      follower.follow(start + wholeBlocks * BLOCK_SIZE)
      const theirs = await fetchSums(call, address, first, end).catch((error: unknown) => {
        // An upload that the server adopted has no checksums yet. The file's identity has to do.
        if (!hasStatus(error, 409)) throw error
        if (this.#plan.identity !== this.#file.identity) throw new SentDiffers()
        return []
      })
      await follower.reach(start + end * BLOCK_SIZE, call.signal)
      const ours = follower.sums(blockOf(start) + first, blockOf(start) + end)
      if (differingBlocks(theirs, ours).length > 0) throw new SentDiffers()
    }
  }

  async #join(): Promise<URL> {
    const { call, target, onUrl } = this.#job
    const { key, parts } = this.#plan
    this.#plan.isJoining = true
    await this.#checkpoint.save(call, this.#plan)
    const concat = `final;${parts.map((part) => new URL(part.url as string).pathname.split('/').at(-1)).join(' ')}`
    const { url } = await target.create(call, { key, metadata: this.#metadata(), concat })
    onUrl?.(withoutPassword(url))
    return url
  }

  #metadata(): UploadJob['metadata'] {
    return { ...this.#file.attributes, lastModified: String(this.#plan.modified), ...this.#job.metadata }
  }
}
