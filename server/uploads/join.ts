/** Making one file out of parts that were sent side by side. */
import { isProblem, Problem } from '../../protocol/problems.js'
import { LIMITS } from '../../protocol/wire.js'
import type { Lease } from '../../storage/store.js'
import { isPart, type Upload } from '../../storage/upload.js'
import { type Caller, maySee } from '../access/caller.js'
import { findByKey } from './admission.js'
import type { Draft, Sender } from './inputs.js'
import type { Dependencies } from './transaction.js'

/** The parts are consumed, so a repeat of the request can only find its result by the same `key`. */
export async function join(
  { store, admission, lifecycle, finisher }: Dependencies,
  sender: Sender,
  ids: string[],
  { key, ...draft }: Omit<Draft, 'size'> & { key: string },
): Promise<Upload> {
  const { caller } = sender
  if (ids.length > LIMITS.parts)
    throw new Problem('bad_request', `A file can have at most ${LIMITS.parts} parts.`)
  const { id, existing } = await findByKey(store, caller, key)
  if (existing) return existing

  const leases: Lease[] = []
  try {
    const distinct = [...new Set(ids)].sort()
    // Looking first means that a refusal disturbs no part that is still being sent.
    const found = await Promise.all(distinct.map((part) => store.get(part)))
    const sizes = new Map(
      distinct.map((part, index) => [part, checkPart(caller, found[index], ids.indexOf(part))]),
    )
    const parts = ids.map((part) => ({ id: part, size: sizes.get(part) as number }))
    const size = parts.reduce((sum, part) => sum + part.size, 0)
    const admitted = await admission.admit(sender, id, {
      ...draft,
      size,
      offset: size,
      parts,
      unsummed: true,
    })

    for (const part of distinct) leases.push(await store.acquire(part))
    for (const lease of leases) checkPart(caller, lease.upload, ids.indexOf(lease.upload.id))
    const upload = { ...admitted, ...(await finisher.stamp()) }
    await admission.withRoom(sender, upload, (quotas) => store.join(upload, leases, quotas))
    lifecycle.tell('created', upload)
    finisher.verifyNow(id, sender.request)
    return upload
  } catch (error) {
    const raced = (isProblem(error, 'part_in_use') || isProblem(error, 'not_found')) && (await store.get(id))
    if (raced) return raced
    throw error
  } finally {
    await Promise.all(leases.map((lease) => lease.release()))
  }
}

/** Returns the part's size. */
function checkPart(caller: Caller, part: Upload | undefined, index: number): number {
  const name = `Part ${index + 1}`
  if (!part || !maySee(caller, part)) {
    throw new Problem(
      'not_found',
      `${name} does not exist. It may have expired, or been joined into another file.`,
    )
  }
  if (!isPart(part)) throw new Problem('bad_request', `${name} was not created with the mark "partial".`)
  if (part.joinedInto)
    throw new Problem('part_in_use', `${name} has been joined into another file. Send it again.`)
  if (part.failure) throw new Problem(part.failure.code, `${name}: ${part.failure.detail}`)
  if (part.offset !== part.size)
    throw new Problem('bad_request', `${name} is not finished. Send the rest of it first.`)
  return part.offset
}
