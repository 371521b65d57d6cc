/** Files that arrive in one request and cannot be resumed. A request that fails leaves none of them. */

import type { Metadata } from '../../protocol/metadata.js'
import type { Lease, Store } from '../../storage/store.js'
import { isUnconfirmed, type Upload } from '../../storage/upload.js'
import type { Settings } from '../options.js'
import { type Admission, newId } from './admission.js'
import type { Finisher } from './finisher.js'
import type { Body, Sender } from './inputs.js'
import type { Lifecycle } from './lifecycle.js'
import type { Receiver } from './receiver.js'
import { checkUsable } from './refusals.js'
import type { Verdicts } from './verdicts.js'

/** One call at a time. */
export type AddFile = (metadata: Metadata, body: Body) => Promise<void>

export interface Dependencies {
  settings: Settings
  store: Store
  admission: Admission
  receiver: Receiver
  lifecycle: Lifecycle
  finisher: Finisher
  verdicts: Verdicts
  closing: AbortSignal
}

/** `onWaiting` is called now and then while a declared digest is being checked. */
export async function allOrNothing(
  { store, admission, receiver, lifecycle, finisher, verdicts, closing }: Dependencies,
  sender: Sender,
  fill: (add: AddFile) => Promise<void>,
  onWaiting: () => void,
): Promise<Upload[]> {
  const { caller, request } = sender
  const leases: Lease[] = []
  const add: AddFile = async (metadata, body) => {
    const admitted = await admission.admit(sender, newId(caller), {
      metadata,
      size: body.length ?? null,
      oneShot: true,
    })
    // Files count as whole only when their lengths are set, and that waits for the end of the request.
    const upload = { ...admitted, size: null, reserved: body.length }
    await admission.withRoom(sender, upload, (quotas) => lifecycle.create(upload, quotas))
    const lease = await store.acquire(upload.id)
    leases.push(lease)
    await receiver.receive(sender, lease, body)
  }
  // What cannot be removed now is left to maintenance.
  const remove = (lease: Lease): Promise<void> =>
    lifecycle.terminate(lease, request).finally(() => lease.release())
  // There is no later request in which to tell of a wrong digest, so this one waits as long as that takes.
  const settle = async (lease: Lease): Promise<Upload> => {
    await finisher.release(lease, request)
    let upload = await verdicts.await(lease.upload)
    while (isUnconfirmed(upload)) {
      closing.throwIfAborted()
      finisher.checkNotStuck(upload)
      onWaiting()
      upload = await verdicts.await(upload)
    }
    return upload
  }

  try {
    await fill(add)
    for (const lease of leases) await lease.update({ size: lease.upload.offset })
  } catch (error) {
    await Promise.allSettled(leases.map(remove))
    throw error
  }
  const uploads = await Promise.all(leases.map(settle))
  if (uploads.some(({ failure }) => failure))
    await Promise.allSettled(uploads.map(({ id }) => store.acquire(id).then(remove)))
  for (const upload of uploads) checkUsable(upload)
  return uploads
}
