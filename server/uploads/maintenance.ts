/** The background rounds: remove what has expired, and finish what a crash left unfinished. */

import { forEachLimited, Wakeup } from '../../platform/concurrency.js'
import { useLease } from '../../storage/locks.js'
import type { Store } from '../../storage/store.js'
import type { DueQuery } from '../../storage/upload.js'
import {
  expiryKind,
  hasExpired,
  hasStepDue,
  nameOf,
  type Summary,
  stateOf,
  summaryOf,
  type Upload,
} from '../../storage/upload.js'
import type { History } from '../history/history.js'
import type { Timeline } from '../history/timeline.js'
import type { Settings } from '../options.js'
import type { Finisher } from './finisher.js'
import type { Lifecycle } from './lifecycle.js'

/** Time for a one-shot request to take hold of the upload that it has just created. */
const ONE_SHOT_GRACE = 1000

interface Dependencies {
  settings: Settings
  store: Store
  lifecycle: Lifecycle
  finisher: Finisher
  history: History
  timeline: Timeline
  closing: AbortSignal
}

export async function maintainUntilClosed(deps: Dependencies): Promise<void> {
  const { settings, closing } = deps
  const periods = [settings.expireUnfinished, settings.expireFinished].filter((period) => period > 0)
  const interval = Math.max(100, Math.min(2000, ...periods.map((period) => period / 4)))
  while (!closing.aborted) {
    await sweep(deps).catch((error: unknown) => {
      if (!closing.aborted) settings.logger.error({ err: error }, 'the sweep failed')
    })
    await new Wakeup().wait(closing, interval)
  }
}

async function sweep({
  settings,
  store,
  lifecycle,
  finisher,
  history,
  timeline,
  closing,
}: Dependencies): Promise<void> {
  const ended: Summary[] = []
  const abandoned: Upload[] = []
  await timeline.watchClock()
  await forEachLimited(await store.due(dueNow(settings)), 4, async (id) => {
    const upload = closing.aborted || finisher.isWorkingOn(id) ? undefined : await store.get(id)
    if (upload?.retired) return isAbandoned(upload, settings) && ended.push(summaryOf(upload))
    if (upload && (stateOf(upload) === 'verifying' || hasStepDue(upload))) return finisher.queueRest(upload)
    if (upload) abandoned.push(upload)
  })
  // An upload with a request on it is active, however old its last byte.
  const remove = async ({ id }: Upload): Promise<void> =>
    useLease(closing.aborted ? undefined : await store.acquireIfIdle(id), async (lease) => {
      if (isAbandoned(lease.upload, settings)) await lifecycle.terminate(lease)
    }).catch((err: unknown) =>
      settings.logger.error({ err, fileId: id }, 'could not remove an expired upload'),
    )
  const losses = abandoned
    .filter((upload) => stateOf(upload) === 'ready' && isAbandoned(upload, settings))
    .map((upload) => ({ owner: upload.owner, name: nameOf(upload), time: Date.now() }))
  await history.losing(losses, () => forEachLimited(abandoned, 4, remove))
  await history.purge(ended)
}

function dueNow(settings: Settings): DueQuery {
  const before = (period: number): number => (period > 0 ? Math.max(0, Math.floor(Date.now() - period)) : 0)
  return {
    now: Date.now(),
    unfinishedBefore: before(settings.expireUnfinished),
    finishedBefore: before(settings.expireFinished),
  }
}

function isAbandoned(upload: Upload, settings: Settings): boolean {
  if (upload.retired && upload.retired.until < Date.now()) return true
  if (upload.oneShot && stateOf(upload) === 'receiving') return Date.now() - upload.createdAt > ONE_SHOT_GRACE
  return hasExpired(expiryKind(upload), upload.activeAt, dueNow(settings))
}
