/** Damage is a recorded state. Whoever finds some, be it a read, a verification or the scrub, has it written down here. */
import { boundedMap } from '../../platform/bounded-map.js'
import { forEachLimited } from '../../platform/concurrency.js'
import { Problem, unlessNotFound } from '../../protocol/problems.js'
import { blockCount, LIMITS } from '../../protocol/wire.js'
import type { Store } from '../../storage/store.js'
import { damaged, isDamaged, isReadOnly, nameOf, stateOf, type Upload } from '../../storage/upload.js'
import type { Metrics } from '../monitoring/metrics.js'
import type { Logger } from '../options.js'
import type { Lifecycle } from '../uploads/lifecycle.js'
import { BlockReader, isSignOfDamage } from './blocks.js'

const MOST_REMEMBERED = 10_000

/** What is wrong with a file. */
export interface Finding {
  /** Completes "it is damaged:". */
  reason: string
  /** A block that shows it. */
  block: number
}

export function wrongBlock(block: number): Finding {
  return { reason: `block ${block} does not match its checksum`, block }
}

export function unreadable({ offset }: Upload): Finding {
  return { reason: 'some of it is missing or cannot be read', block: Math.max(0, blockCount(offset) - 1) }
}

export class Damage {
  /** The files that this server has told of, so that each read of one does not do so again. */
  readonly #told = boundedMap<true>(MOST_REMEMBERED)

  constructor(
    private readonly store: Store,
    private readonly lifecycle: Lifecycle,
    private readonly logger: Logger,
    private readonly metrics: Metrics,
  ) {}

  /** Also looks at the same block of the file's twins, which may share its storage. Returns the refusal for whoever was reading. */
  async record(seen: Upload, finding: Finding): Promise<Problem> {
    try {
      if (!isReadOnly(seen) && seen.sha256 && (await this.#save(seen, finding)))
        await this.#checkTwins(seen, seen.sha256, finding.block)
    } catch (error) {
      this.logger.error({ err: error, fileId: seen.id }, 'could not record the damage to a file')
    }
    return new Problem('upload_damaged', damaged(seen, finding.reason).failure?.detail as string)
  }

  /** Takes a failed read of the file with this id for damage, if it is a sign of that. It never throws. */
  async afterFailure(id: string | undefined, error: unknown): Promise<void> {
    const upload = id && isSignOfDamage(error) && (await this.store.reread(id).catch(() => undefined))
    if (!upload) return
    // The error may be of another file, or of one that had this id before.
    const finding = upload.failure
      ? unreadable(upload)
      : await this.examine(upload, unreadable(upload).block).catch(() => undefined)
    if (finding) await this.record(upload, finding)
  }

  /** Reads one block of a finished file. Undefined if that is sound. */
  async examine(upload: Upload, block: number): Promise<Finding | undefined> {
    const reader = new BlockReader(this.store, upload)
    try {
      if (stateOf(upload) !== 'ready' || block >= reader.count) return undefined
      const { bytes, isSound } = await reader.read(block, block + 1)
      return isSound ? undefined : bytes ? wrongBlock(block) : { ...unreadable(upload), block }
    } catch (error) {
      if (!isSignOfDamage(error)) throw error
      return unreadable(upload)
    } finally {
      reader.close()
    }
  }

  /** For a file that has proved whole again, as when its operator has put it back from a backup. */
  async clear(seen: Upload): Promise<void> {
    await this.#change(seen, { failure: undefined })
    this.#told.delete(seen.id)
    this.logger.info({ fileId: seen.id }, 'a damaged file is whole again')
  }

  /** For a file that is known to be damaged. False if that is no news. */
  tell(upload: Upload): boolean {
    if (this.#told.has(upload.id)) return false
    this.#told.set(upload.id, true)
    const { id: fileId, owner, failure } = upload
    this.metrics.files.add('damaged')
    this.logger.error(
      { fileId, owner, name: nameOf(upload), reason: failure?.detail },
      'a stored file is damaged',
    )
    this.lifecycle.tell('failed', upload)
    return true
  }

  async #save(seen: Upload, { reason }: Finding): Promise<boolean> {
    // The store works out by itself what shows without reading, and a lost record is not written over.
    const saved = isDamaged(seen)
      ? seen
      : await this.#change(seen, { failure: damaged(seen, reason).failure })
    return saved !== undefined && this.tell(saved)
  }

  async #change(seen: Upload, changes: Pick<Upload, 'failure'>): Promise<Upload | undefined> {
    const lease = await this.store.acquire(seen.id).catch(() => undefined)
    try {
      if (!lease || lease.upload.createdAt !== seen.createdAt) return undefined
      if (!lease.upload.isRecordLost) await lease.update(changes)
      return lease.upload
    } finally {
      await lease?.release()
    }
  }

  async #checkTwins({ id, owner }: Upload, sha256: string, block: number): Promise<void> {
    const [ids = []] = await this.store.findAlike(owner, [sha256], LIMITS.pageSize)
    await forEachLimited(ids, 4, async (other) => {
      const twin = other === id ? undefined : await this.store.reread(other)
      if (twin?.sha256 !== sha256) return
      const finding = isDamaged(twin)
        ? unreadable(twin)
        : await this.examine(twin, block).catch(unlessNotFound)
      if (finding) await this.#save(twin, finding)
    })
  }
}
