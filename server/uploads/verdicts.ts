import { Problem } from '../../protocol/problems.js'
import { isUnconfirmed, stateOf, type Upload } from '../../storage/upload.js'
import type { Finisher } from './finisher.js'
import { checkUsable } from './refusals.js'
import type { UploadWatcher } from './watcher.js'

/** Waiting for a whole upload to become `ready` or `failed`. */
export class Verdicts {
  constructor(
    private readonly watcher: UploadWatcher,
    private readonly finisher: Finisher,
  ) {}

  /** The upload with its verdict, or as it stands after a while. */
  async await(upload: Upload): Promise<Upload> {
    if (stateOf(upload) !== 'verifying') return upload
    return this.watcher.until(upload.id, (now) => stateOf(now) !== 'verifying')
  }

  /** A client takes the last offset for success, so that is not told before a declared digest is confirmed. */
  async confirmed(upload: Upload): Promise<Upload> {
    const now = isUnconfirmed(upload) ? await this.await(upload) : upload
    checkUsable(now)
    if (!isUnconfirmed(now)) return now
    this.finisher.checkNotStuck(now)
    const detail = 'The file is being checked against its declared digest. Ask again shortly.'
    throw new Problem('verifying', detail, { headers: { 'retry-after': '1' } })
  }
}
