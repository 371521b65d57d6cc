import { unlessNotFound } from '../../protocol/problems.js'
import type { Store } from '../../storage/store.js'
import { isReadOnly, stateOf, type Upload } from '../../storage/upload.js'

/** A file that has used less of its time than this is not worth a write. */
const WORTH_RENEWING = 0.01

/** Has a file that was sent again, and found to be here, last as long as a new one. False if it has just expired. */
export async function renew(store: Store, lifetime: number, seen: Upload): Promise<boolean> {
  if (lifetime === 0 || stateOf(seen) !== 'ready' || isReadOnly(seen)) return true
  if (Date.now() - seen.activeAt < WORTH_RENEWING * lifetime) return true
  const lease = await store.acquire(seen.id).catch(unlessNotFound)
  if (!lease) return false
  // A file from before history has only `activeAt` to say when it was finished.
  const { finishedAt = lease.upload.activeAt } = lease.upload
  await lease.update({ activeAt: Date.now(), finishedAt }).finally(() => lease.release())
  return true
}
