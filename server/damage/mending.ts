/** A damaged file is mended by sending it again: the new version takes its place, in history too, and it is deleted. */
import { isFinished } from '../../protocol/names.js'
import { LIMITS } from '../../protocol/wire.js'
import type { Store } from '../../storage/store.js'
import { nameOf, type Summary, type Upload } from '../../storage/upload.js'
import type { Timeline } from '../history/timeline.js'

/** For uploads of one sender that are about to be finished: by their ids, the damaged version that each is a copy of. */
export async function damagedOriginals(
  store: Store,
  timeline: Timeline,
  uploads: Upload[],
): Promise<Map<string, Summary>> {
  const originals = new Map<string, Summary>()
  const [first] = uploads
  for (const file of first ? await store.findDamaged(first.owner, uploads.map(nameOf)) : []) {
    const { name, owner, invitation, sha256, kind } = file
    const copy = uploads.find((upload) => upload.sha256 === sha256 && nameOf(upload) === name)
    if (!copy || !sha256 || copy.invitation !== invitation || copy.kind !== kind) continue
    const versions = await store.summaries({ owner, name, order: 'name', limit: LIMITS.pageSize })
    const newest = versions.find(
      (version) => version.id !== copy.id && version.invitation === invitation && isFinished(version),
    )
    // With another version between the two, history needs both.
    if (newest?.id !== file.id) continue
    const moment = { time: file.finishedAt ?? file.createdAt, sequence: file.sequence ?? 0 }
    originals.set(copy.id, { ...file, finishedAt: await timeline.timeOf(moment) })
  }
  return originals
}

/** If these uploads of one sender may mend a file: the room of all that sender's damaged files, since others may be under way. */
export async function roomToMend(store: Store, uploads: Upload[]): Promise<number> {
  const [first] = uploads
  if (!first) return 0
  const isTheirs = (file: Summary): boolean => file.invitation === first.invitation
  const mayBeMended = (file: Summary): boolean =>
    isTheirs(file) && uploads.some((upload) => nameOf(upload) === file.name && upload.size === file.size)
  if (!(await store.findDamaged(first.owner, uploads.map(nameOf))).some(mayBeMended)) return 0
  return (await store.findDamaged(first.owner)).filter(isTheirs).reduce((room, { size }) => room + size, 0)
}
