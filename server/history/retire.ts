/**
 * A mirror's removals. Each comes with its reason, which is checked under the version's lease. A version goes only for a
 * newer one, or just as its remover saw it, so two mirrors that overlap cannot each remove what the other has kept.
 */

import { forEachLimited } from '../../platform/concurrency.js'
import type { Retirement, RetirementAnswer } from '../../protocol/history.js'
import { isFinished, isNewer, isOwn } from '../../protocol/names.js'
import { unlessNotFound } from '../../protocol/problems.js'
import type { Lease, Store } from '../../storage/store.js'
import { type Moment, nameOf, stateOf, summaryOf, type Upload } from '../../storage/upload.js'
import type { Sender } from '../uploads/inputs.js'
import type { Lifecycle } from '../uploads/lifecycle.js'
import { type History, isOutOfRoom } from './history.js'
import type { Timeline } from './timeline.js'

const NAMES_AT_ONCE = 32

interface Dependencies {
  store: Store
  lifecycle: Lifecycle
  history: History
  timeline: Timeline
}

type Seen = Retirement['versions'][number]

/** A version that is gone, or is not the caller's own, is passed over. So this is safe to repeat. */
export async function retire(
  { store, lifecycle, history, timeline }: Dependencies,
  { caller, request, onGaveWay }: Sender,
  names: Retirement[],
  keep: number,
): Promise<RetirementAnswer> {
  const answer: RetirementAnswer = { kept: [], destroyed: [] }
  const found = new Map<string, Upload>()
  await forEachLimited(
    names.flatMap(({ versions }) => versions),
    NAMES_AT_ONCE,
    async ({ id }) => {
      const upload = await store.get(id)
      if (upload && !upload.retired && isOwn(summaryOf(upload), caller.user)) found.set(id, upload)
    },
  )
  const lossesOf = (uploads: Upload[]): Parameters<History['losing']>[0] =>
    uploads
      .filter((upload) => isFinished(summaryOf(upload)))
      .map((upload) => ({ owner: upload.owner, name: nameOf(upload), time: Date.now() }))

  // All of one request go at one moment, so that history never shows a name half removed.
  let moment: Moment | undefined
  const keepInHistory = async (lease: Lease): Promise<void> => {
    moment ??= await timeline.now()
    await lifecycle.retire(lease, { ...moment, until: moment.time + keep }, request)
  }
  const remove = async (lease: Lease): Promise<void> => {
    if (keep === 0 || !isFinished(summaryOf(lease.upload))) return lifecycle.terminate(lease, request)
    for (;;) {
      try {
        return await keepInHistory(lease)
      } catch (error) {
        if (!isOutOfRoom(error)) throw error
        if (!(await history.relieve(onGaveWay))) break
      }
    }
    await history.losing(lossesOf([lease.upload]), () => lifecycle.terminate(lease, request))
    answer.destroyed.push(lease.upload.id)
  }
  const retireOne = async (seen: Seen, keptId: string | undefined): Promise<void> => {
    const upload = found.get(seen.id)
    if (!upload) return
    // An upload that somebody is sending, or that is being verified, is not disturbed.
    const isBusy = stateOf(upload) === 'receiving' || stateOf(upload) === 'verifying'
    const lease = await (isBusy ? store.acquireIfIdle(seen.id) : store.acquire(seen.id))
    try {
      if (lease?.upload.retired) return
      if (lease && (await reasonHolds(store, lease.upload, seen, keptId))) await remove(lease)
      else answer.kept.push(seen.id)
    } finally {
      await lease?.release()
    }
  }
  const retireAll = (): Promise<void> =>
    forEachLimited(names, NAMES_AT_ONCE, async (name) => {
      for (const version of name.versions) await retireOne(version, name.while).catch(unlessNotFound)
    })
  if (keep > 0 && found.size > 0) moment = await timeline.now().catch(() => undefined)
  await history.losing(keep === 0 ? lossesOf([...found.values()]) : [], retireAll)
  return answer
}

async function reasonHolds(
  store: Store,
  upload: Upload,
  seen: Seen,
  keptId: string | undefined,
): Promise<boolean> {
  // It has been finished since it was listed, or its id has been used again.
  if (upload.sequence !== seen.sequence || stateOf(upload) === 'verifying') return false
  if (keptId === undefined) return true
  const newer = await store.reread(keptId)
  return (
    newer !== undefined &&
    !newer.retired &&
    stateOf(newer) === 'ready' &&
    nameOf(newer) === nameOf(upload) &&
    isOwn(summaryOf(newer), upload.owner) &&
    isNewer(newer, upload)
  )
}
