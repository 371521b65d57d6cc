/**
 * An invitation's size is for all that ever comes through it. So a finished file still counts after it has been deleted,
 * and an upload that its sender has given up makes way for a new one.
 */
import { Semaphore } from '../../platform/concurrency.js'
import { submissionOf } from '../../protocol/handover.js'
import { readNote } from '../../storage/notes.js'
import type { Quota } from '../../storage/quota.js'
import type { Lease, Store } from '../../storage/store.js'
import { reservedSizeOf, stateOf, type Upload } from '../../storage/upload.js'
import { type Link, type Links, USE } from '../access/links.js'

export class InvitationRoom {
  /** Deletions that come together share a write. */
  readonly #unwritten = new Map<string, number>()
  readonly #oneAtATime = new Semaphore(1)

  constructor(
    private readonly store: Store,
    private readonly links: Links,
    private readonly idleTimeout: number,
  ) {}

  async quotaOf({ id, maxSize }: Link): Promise<Quota | undefined> {
    return maxSize ? { bytes: maxSize, invitation: id, credit: -(await this.#spent(id)) } : undefined
  }

  /** The bytes that have come, and those that still could. */
  async useOf(link: Link): Promise<{ received: number; left: number }> {
    const taken = (await this.store.usage({ invitation: link.id })).content + (await this.#spent(link.id))
    const unfinished = await this.store.findUnfinished(link.id)
    const unsent = unfinished.reduce((sum, upload) => sum + reservedSizeOf(upload) - upload.offset, 0)
    const abandoned = roomOf(unfinished.filter((upload) => this.#isAbandoned(upload)))
    return {
      received: Math.max(0, taken - unsent),
      left: Math.max(0, (link.maxSize ?? 0) - taken + abandoned),
    }
  }

  /** It never fails a deletion, which may be the way out of a full disk. */
  async noteRemoved(upload: Upload): Promise<void> {
    const { invitation, offset } = upload
    if (!invitation || stateOf(upload) !== 'ready' || offset === 0) return
    this.#unwritten.set(invitation, (this.#unwritten.get(invitation) ?? 0) + offset)
    await this.#oneAtATime.run(() => this.#write(invitation)).catch(() => {})
  }

  /** The uploads that may make way for `submission`, those with the fewest bytes first. */
  async abandoned(link: Link, submission: string | undefined): Promise<Upload[]> {
    const all = await this.store.findUnfinished(link.id)
    return all
      .filter((upload) => this.#isAbandoned(upload) && submissionOf(upload) !== submission)
      .sort((a, b) => a.offset - b.offset)
  }

  /** Has `remove` delete abandoned uploads until `wanted` fits, and none if it would not. */
  async reclaim(
    link: Link,
    submission: string | undefined,
    wanted: number,
    remove: (lease: Lease) => Promise<void>,
  ): Promise<void> {
    const abandoned = await this.abandoned(link, submission)
    const taken = (await this.store.usage({ invitation: link.id })).content + (await this.#spent(link.id))
    const lacking = taken + wanted - (link.maxSize ?? 0)
    if (lacking > roomOf(abandoned)) return
    let freed = 0
    for (const { id } of abandoned) {
      const lease = freed < lacking ? await this.store.acquireIfIdle(id) : undefined
      try {
        if (!lease || !this.#isAbandoned(lease.upload)) continue
        freed += reservedSizeOf(lease.upload)
        await remove(lease)
      } finally {
        await lease?.release()
      }
    }
  }

  /** The longer a sender has been at it, the more there is to lose, and the longer they may stay away. */
  #isAbandoned(upload: Upload): boolean {
    const { createdAt, activeAt, sha256 } = upload
    const isIdle = Date.now() - activeAt > Math.max(this.idleTimeout, activeAt - createdAt)
    return isIdle && !sha256 && stateOf(upload) !== 'verifying'
  }

  async #spent(invitation: string): Promise<number> {
    const stored = await readNote<number>(this.store.registry, USE.spent, invitation)
    return (stored ?? 0) + (this.#unwritten.get(invitation) ?? 0)
  }

  async #write(invitation: string): Promise<void> {
    const bytes = this.#unwritten.get(invitation) ?? 0
    if (bytes > 0 && (await this.links.get(invitation)))
      await this.store.registry.update<number>(USE.spent, invitation, (before = 0) => before + bytes)
    const left = (this.#unwritten.get(invitation) ?? 0) - bytes
    if (left > 0) this.#unwritten.set(invitation, left)
    else this.#unwritten.delete(invitation)
  }
}

export function roomOf(uploads: Upload[]): number {
  return uploads.reduce((sum, upload) => sum + reservedSizeOf(upload), 0)
}
