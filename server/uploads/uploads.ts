/**
 * The upload core. It knows no protocol: the adapters in `protocols/` read requests and write answers, and
 * everything between is here, so that limits, quotas, hooks and durability hold for every way in.
 */

import { crc32 } from 'node:zlib'
import { sha256Of } from '../../platform/checksums.js'
import { noSuchFile, Problem } from '../../protocol/problems.js'
import { LIMITS } from '../../protocol/wire.js'
import type { Lease, SharedContent } from '../../storage/store.js'
import { isPart, stateOf, type Upload } from '../../storage/upload.js'
import { mayCopy, maySee } from '../access/caller.js'
import { findByKey } from './admission.js'
import { type BatchOutcome, createBatch, type SmallFile } from './batch.js'
import type { Append, Body, Draft, Sender } from './inputs.js'
import { join } from './join.js'
import {
  checkAppendable,
  checkRemovable,
  checkUsable,
  notFinished,
  offsetMismatch,
  TooLong,
  wrongLength,
} from './refusals.js'
import { renew } from './renewal.js'
import { type AddFile, allOrNothing, type Dependencies } from './transaction.js'

/** Each method takes the upload as its caller saw it. It checks that first, so that a refusal disturbs nobody, and again under the lease. */
export class Uploads {
  constructor(private readonly deps: Dependencies) {}

  /** Creates an upload and appends `body`, if there is one. `onCreated` comes between, once it can be resumed. */
  async create(
    sender: Sender,
    draft: Draft,
    body?: Body,
    onCreated?: (upload: Upload) => void,
  ): Promise<Upload> {
    const { store, admission, lifecycle, finisher, verdicts } = this.deps
    const { key, twin, ...fields } = draft
    if (body) this.#checkFit({ offset: 0, size: draft.size }, body.length ?? 0)
    const { id, existing } = await findByKey(store, sender.caller, key)
    if (existing) return this.#createdBefore(id, draft)
    const upload = await admission.admit(sender, id, fields)
    const length = body ? body.length : 0
    const storeWhole = async (
      content: Buffer | SharedContent,
      tailSum: number,
      sha256: string,
    ): Promise<Upload> => {
      const whole = { ...upload, offset: upload.size as number, tailSum }
      const finished = await admission.withRoom(sender, whole, (quotas) =>
        finisher.createWhole(whole, quotas, content, sha256, sender.request),
      )
      return finished ? verdicts.confirmed(finished) : this.#createdBefore(id, draft)
    }
    // A small file that comes with its creation needs no checkpoints, and so a third of the flushes.
    if (upload.size === length && length <= LIMITS.smallFile && !isPart(upload)) {
      const content =
        body && length > 0 ? await this.deps.receiver.gather(body, this.deps.closing) : Buffer.alloc(0)
      return storeWhole(content, crc32(content), sha256Of(content))
    }
    if (twin && length === 0 && !isPart(upload) && mayCopy(sender.caller)) {
      const content = await finisher.contentOfTwin(upload, twin)
      if (content) return storeWhole(content, content.tailSum, twin).finally(() => content.discard())
    }
    const isNew = await admission.withRoom(sender, upload, (quotas) => lifecycle.create(upload, quotas))
    if (!isNew) return this.#createdBefore(id, draft)
    onCreated?.(upload)
    if (!body || length === 0) return upload
    const grown = await this.append(sender, upload, { offset: 0, body })
    // The sender of a small file expects its SHA-256 at once, even if a proxy has dropped the body's length.
    return grown.offset <= LIMITS.smallFile ? verdicts.await(grown) : grown
  }

  /** The upload with an offset that the next append will meet. It takes over from any request that is still open. */
  async offsetOf(sender: Sender, seen: Upload): Promise<Upload> {
    checkUsable(seen)
    // A whole upload's bytes cannot change, and taking its lease would only interrupt its verification.
    const upload = seen.offset === seen.size ? seen : await this.#underLease(sender, seen, async () => {})
    return this.deps.verdicts.confirmed(upload)
  }

  /** Returns the upload once the bytes are on disk. */
  async append(sender: Sender, seen: Upload, append: Append): Promise<Upload> {
    const { admission, receiver, verdicts, closing } = this.deps
    const { size, body } = append
    this.#checkAppend(seen, append)
    if (seen.offset === (size ?? seen.size) && body.length === undefined)
      await receiver.expectNothing(body, seen.offset, closing)
    if (seen.offset === seen.size && !(seen.isOpen && append.isLast)) return verdicts.confirmed(seen)
    const upload = await this.#underLease(sender, seen, async (lease) => {
      this.#checkAppend(lease.upload, append)
      if (size !== undefined && lease.upload.size === null) {
        await admission.withRoom(sender, lease.upload, (quotas) => lease.reserve(size, quotas))
        await lease.update({ size })
      }
      if (lease.upload.offset !== lease.upload.size) await receiver.receive(sender, lease, body)
      if (!append.isLast) return
      const { offset, size: known } = lease.upload
      if (offset !== (known ?? offset)) throw wrongLength()
      await lease.update({ size: offset, isOpen: undefined })
    })
    return verdicts.confirmed(upload)
  }

  /** Makes one file out of whole parts, which it consumes. */
  async join(
    sender: Sender,
    partIds: string[],
    draft: Omit<Draft, 'size'> & { key: string },
  ): Promise<Upload> {
    return this.deps.verdicts.confirmed(await join(this.deps, sender, partIds, draft))
  }

  /** For files that cannot be resumed: all that `fill` adds are stored, or none. */
  allOrNothing(
    sender: Sender,
    fill: (add: AddFile) => Promise<void>,
    onWaiting: () => void,
  ): Promise<Upload[]> {
    return allOrNothing(this.deps, sender, fill, onWaiting)
  }

  createBatch(sender: Sender, files: SmallFile[]): Promise<BatchOutcome> {
    return createBatch(this.deps, sender, files)
  }

  /** The one thing about a finished file that can change. */
  setExecutable(sender: Sender, seen: Upload, isExecutable: boolean): Promise<Upload> {
    if (stateOf(seen) !== 'ready') throw notFinished(seen)
    return this.#underLease(sender, seen, (lease) => {
      const { executable: _executable, ...rest } = lease.upload.metadata
      return lease.update({
        metadata: isExecutable ? { ...rest, executable: '1' } : rest,
        metadataHeader: undefined,
      })
    })
  }

  /** `check` may throw to keep the upload. */
  async remove(sender: Sender, seen: Upload, check?: (upload: Upload) => void): Promise<void> {
    const checkAll = (upload: Upload): void => {
      checkRemovable(sender.caller, upload)
      check?.(upload)
    }
    checkAll(seen)
    await this.#underLease(sender, seen, (lease) => {
      checkAll(lease.upload)
      return this.deps.lifecycle.terminate(lease, sender.request)
    })
  }

  async #underLease(sender: Sender, seen: Upload, work: (lease: Lease) => Promise<void>): Promise<Upload> {
    const lease = await this.deps.store.acquire(seen.id)
    try {
      // An upload key can bring back the id of a deleted upload.
      if (lease.upload.createdAt !== seen.createdAt || !maySee(sender.caller, lease.upload))
        throw noSuchFile()
      await work(lease)
      return lease.upload
    } finally {
      await this.deps.finisher.release(lease, sender.request)
    }
  }

  #checkAppend(upload: Upload, { offset, size, body }: Append): void {
    checkAppendable(upload)
    if (offset !== upload.offset) throw offsetMismatch(upload, offset)
    if (size !== undefined && (size < offset || size !== (upload.size ?? size))) throw wrongLength()
    this.#checkFit({ offset, size: size ?? upload.size }, body.length ?? 0)
    this.deps.admission.checkSize(size ?? 0)
  }

  #checkFit({ offset, size }: Pick<Upload, 'offset' | 'size'>, length: number): void {
    if (size === null) this.deps.admission.checkSize(offset + length)
    else if (offset + length > size) throw new TooLong(size)
  }

  async #createdBefore(id: string, { size }: Draft): Promise<Upload> {
    const upload = await this.deps.store.get(id)
    if (!upload || upload.size !== (size ?? upload.size))
      throw new Problem('bad_request', 'This upload key belongs to another upload. Use a new random key.')
    await renew(this.deps.store, this.deps.settings.expireFinished, upload)
    return this.deps.verdicts.confirmed(upload)
  }
}
