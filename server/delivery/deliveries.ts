/** The step that puts finished files under their own names, in the operator's folder. */
import { RetryQueue } from '../../platform/retry-queue.js'
import { Problem } from '../../protocol/problems.js'
import { LIMITS } from '../../protocol/wire.js'
import { useLease } from '../../storage/locks.js'
import type { Lease } from '../../storage/store.js'
import { NO_STEP_DUE, stateOf, type Upload } from '../../storage/upload.js'
import { senderOf } from '../fairness/party.js'
import type { HookRequest } from '../hooks/payload.js'
import type { Services } from '../services.js'
import { FILE_QUEUE, type FinishStep } from '../uploads/finisher.js'
import { DeliveryFolder, isTooDeep } from './folder.js'

/** A server with no folder needs the step too, for files that were due when it last had one. */
export async function registerDelivery(services: Services): Promise<void> {
  const { settings, store, admission, finisher } = services
  const folder = settings.deliverTo
    ? await DeliveryFolder.open(settings.deliverTo, store, settings.logger)
    : undefined
  // In a cluster, another node may have the folder.
  if (folder || !store.isShared) finisher.steps.push(deliveryTo(folder, services))
  if (folder) admission.nameChecks.push(checkDepth)
}

function checkDepth(name: string): void {
  const detail = `This server takes names of up to ${LIMITS.deliveredDepth} nested folders. Send this one in an archive.`
  if (isTooDeep(name)) throw new Problem('invalid_metadata', detail)
}

function deliveryTo(folder: DeliveryFolder | undefined, services: Services): FinishStep {
  const { store, hooks, lifecycle, closing } = services
  const { logger } = services.settings
  const queue = new RetryQueue(closing, {
    ...FILE_QUEUE,
    onFailure: (fileId, err) =>
      void logger.error({ err, fileId }, 'could not deliver a file; will try again'),
  })
  const deliver = async (lease: Lease, request: HookRequest | undefined): Promise<void> => {
    const { upload, signal } = lease
    if (!upload.isUndelivered) return
    if (!folder)
      logger.warn(
        { fileId: upload.id },
        'a file that was due is not delivered, since there is no folder to deliver to',
      )
    const path = upload.failure ? undefined : await folder?.place(upload, signal)
    await hooks.around(
      'post-finish',
      [{ ...upload, ...NO_STEP_DUE }],
      request,
      () => lease.update(NO_STEP_DUE),
      path,
    )
    if (path && !upload.kind) lifecycle.emit('delivered', lease.upload, path)
  }
  // A symbolic link is never made: it could lead anywhere.
  const isDue = (upload: Upload): boolean =>
    stateOf(upload) === 'ready' && upload.kind !== 'link' && !upload.inherited
  return {
    flagsFor: (upload) => (folder && isDue(upload) ? { isUndelivered: true } : undefined),
    isWorkingOn: (id) => queue.has(id),
    start(upload, request): void {
      const task = async (): Promise<void> =>
        useLease(await store.acquireIfIdle(upload.id), (lease) => deliver(lease, request))
      if (upload.isUndelivered) queue.add(upload.id, senderOf(upload), task)
    },
  }
}
