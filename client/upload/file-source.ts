import { crc32 } from 'node:zlib'
import { Follower } from '../../integrity/follower.js'
import type { Metadata } from '../../protocol/metadata.js'
import { BLOCK_SIZE, blockOf, blockStart } from '../../protocol/wire.js'
import type { Call } from '../http/call.js'
import { hashFile } from '../transfer/transfer.js'
import type { Feed } from './attempt.js'
import { basesFor } from './bases.js'
import type { FilePlan } from './checkpoint.js'
import { feedOf } from './feed.js'
import { FileSpan } from './file-span.js'
import type { UploadJob } from './job.js'
import type { Base } from './packer.js'
import { compareSums, type Part, SentDiffers, type Source } from './run.js'
import type { SourceFile } from './source-file.js'

/** A local file, for one run. It is hashed behind the sending, and read a second time if it may have changed. */
export class FileSource implements Source {
  readonly metadata: Metadata
  #parts: Part[] = []
  #bases: Base[] = []
  #resumedFrom = 0
  #follower: Follower | undefined
  /** What the follower has found, once it has been asked. */
  #sha256: Promise<string> | undefined

  constructor(
    private readonly job: UploadJob,
    private readonly file: SourceFile,
    private readonly plan: FilePlan,
    private readonly save: () => Promise<void>,
    readonly knownSha256?: string,
  ) {
    this.metadata = { ...file.attributes, lastModified: String(plan.modified), ...job.metadata }
  }

  get hasBase(): boolean {
    return this.#bases.length > 0
  }

  async begin(call: Call, parts: Part[], resumedFrom: number): Promise<void> {
    const { gauge, isWithoutBase, likelySha256 } = this.job
    const file = this.file
    const plan = this.plan
    this.#parts = parts
    this.#resumedFrom = resumedFrom
    if (parts.length !== 1) this.#hash.follow(file.size)
    if (isWithoutBase) return
    const compute = async (): Promise<string> => {
      gauge.verifying()
      plan.sha256 = await this.sha256()
      await this.save()
      gauge.reset(resumedFrom, file.size)
      return plan.sha256
    }
    const unsent = parts.map((part) => ({ start: part.start + part.status.offset, end: endOf(part) }))
    this.#bases = await basesFor({ ...this.job, call }, file, unsent, {
      likely: this.knownSha256 ?? likelySha256 ?? (plan.identity === file.identity ? plan.sha256 : undefined),
      compute: resumedFrom < file.size / 2 ? compute : undefined,
    })
  }

  async check(call: Call, { start, status }: Part): Promise<void> {
    const follower = this.#hash
    const wasCompared = await compareSums(call, this.job.target, status, {
      tail: async (offset) =>
        crc32(await this.file.read(Buffer.allocUnsafe(offset % BLOCK_SIZE), start + blockStart(offset))),
      blocks: async (first, end) => {
        follower.follow(start + blockStart(status.offset))
        await follower.reach(start + end * BLOCK_SIZE, call.signal)
        return follower.sums(blockOf(start) + first, blockOf(start) + end)
      },
    })
    if (!wasCompared && this.plan.identity !== this.file.identity) throw new SentDiffers()
  }

  feed(call: Call, part: Part, checked: Promise<void>): Feed {
    const { root, chunkSize } = this.job.target
    const file = this.file
    // Parts become a file only at the join, so they are read again then.
    const isWholeFile = this.#parts.length === 1
    let isChecked = this.#resumedFrom === 0
    checked.then(
      () => {
        isChecked = true
      },
      () => {},
    )
    const span = new FileSpan(
      file,
      { start: part.start, end: endOf(part) },
      {
        withSums: root !== undefined,
        isExact: chunkSize !== undefined,
        // Without block checksums, the hash must have read each byte before it is sent: see `#readAgain`.
        onReach: async (position) => {
          this.#hash.follow(root ? position : file.size)
          if (!root) await this.#hash.reach(position, call.signal)
        },
        isChecked: (wasTouched) => isChecked && !((wasTouched || file.isDistrusted) && isWholeFile),
        check: async () => {
          await checked
          if (isWholeFile) await this.#readAgain()
        },
      },
    )
    return feedOf({ ...this.job, call }, span, part.status, this.#bases[this.#parts.indexOf(part)])
  }

  async beforeJoin(): Promise<void> {
    if (this.#parts.length > 0) await this.#readAgain()
  }

  sha256(): Promise<string> {
    this.#sha256 ??= this.#hash.digest(this.file.size, this.job.call.signal)
    return this.#sha256
  }

  async blame(isDifferent: boolean): Promise<void> {
    const file = this.file
    const mayHaveChanged =
      (await file.wasTouched()) ||
      (file.isDistrusted && !this.hasBase) ||
      (this.plan.identity !== file.identity && this.#resumedFrom === file.size)
    if (isDifferent && mayHaveChanged) throw new SentDiffers()
  }

  close(): void {
    this.#follower?.close()
  }

  get #hash(): Follower {
    this.#follower ??= this.#follow(this.#resumedFrom > 0)
    return this.#follower
  }

  #follow(withSums: boolean): Follower {
    return new Follower(this.file.path, { sums: withSums && this.job.target.root !== undefined })
  }

  /** Reads a touched file a second time. If that gives what was sent, it was all there at one moment between. */
  async #readAgain(): Promise<void> {
    if (!(await this.file.needsRereading())) return
    const { call, target } = this.job
    const { path, size } = this.file
    const before = this.#hash
    this.#follower = this.#follow(true)
    this.#sha256 = undefined
    try {
      if (!target.root) {
        const first = await before.digest(size, call.signal)
        if (first !== (await hashFile(path, size, call.signal)).sha256) throw new SentDiffers()
        return
      }
      for (const { start, status } of this.#parts)
        await this.check(call, {
          start,
          status: await call.persist(() => target.inspect(call, status.url)),
        })
    } finally {
      before.close()
    }
  }
}

function endOf({ start, status }: Part): number {
  return start + (status.size as number)
}
