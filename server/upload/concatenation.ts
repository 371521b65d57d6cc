/** The final step of the tus concatenation extension. */
import { isProblem, Problem } from '../../protocol/problems.js'
import { LIMITS } from '../../protocol/wire.js'
import type { Lease } from '../../storage/store.js'
import { isPart, type Upload } from '../../storage/upload.js'
import { maySee } from '../access/caller.js'
import type { Exchange } from '../exchange.js'
import { headerText, hookRequestOf } from '../http/respond.js'
import { checkSize } from '../refusals.js'
import { approve, draftFor, newId, tusMetadataOf } from './creation.js'
import { quotasFor } from './quotas.js'

export async function concatenate(exchange: Exchange, header: string): Promise<Upload> {
  const { ctx, store, lifecycle } = exchange
  if (
    headerText(ctx, 'upload-length') !== undefined ||
    headerText(ctx, 'upload-defer-length') !== undefined
  ) {
    throw new Problem(
      'bad_request',
      'A final upload takes its length from its parts. Leave out Upload-Length.',
    )
  }
  const ids = partIdsIn(header)
  // The parts are consumed, so a repeat of this request can only find its result by the same id.
  const id = newId(exchange, `${ids.join(' ')};${ctx.get('upload-metadata')}`)
  const existing = await store.get(id)
  if (existing) return existing

  const leases: Lease[] = []
  try {
    const distinct = [...new Set(ids)].sort()
    // Looking first means that a refusal disturbs no part that is still being sent.
    const found = await Promise.all(distinct.map((part) => store.get(part)))
    const sizes = new Map(
      distinct.map((part, index) => [part, checkPart(exchange, found[index], ids.indexOf(part))]),
    )
    const parts = ids.map((part) => ({ id: part, size: sizes.get(part) as number }))
    const size = parts.reduce((sum, part) => sum + part.size, 0)
    checkSize(exchange, size)
    const fields = {
      ...tusMetadataOf(exchange),
      size,
      offset: size,
      concat: header,
      parts,
      unsummed: true,
    } as const
    const upload = await approve(exchange, draftFor(exchange, id, fields))

    for (const part of distinct) leases.push(await store.acquire(part))
    for (const lease of leases) checkPart(exchange, lease.upload, ids.indexOf(lease.upload.id))
    await store.join(upload, leases, await quotasFor(exchange, upload))
    lifecycle.tell('created', upload)
    void lifecycle.finish(id, hookRequestOf(exchange))
    return upload
  } catch (error) {
    const raced = (isProblem(error, 'part_in_use') || isProblem(error, 'not_found')) && (await store.get(id))
    if (raced) return raced
    throw error
  } finally {
    await Promise.all(leases.map((lease) => lease.release()))
  }
}

function partIdsIn(header: string): string[] {
  const urls = header.slice('final;'.length).trim().split(/\s+/)
  if (urls.length > LIMITS.parts)
    throw new Problem('bad_request', `A file can have at most ${LIMITS.parts} parts.`)
  return urls.map((url) => {
    const id = /(?:^|\/)([0-9a-f]{32})\/?(?:[?#].*)?$/.exec(url)?.[1]
    if (id) return id
    throw new Problem('bad_request', 'Upload-Concat must list the URLs of partial uploads after "final;".')
  })
}

/** Returns the part's size. */
function checkPart({ caller }: Exchange, part: Upload | undefined, index: number): number {
  const name = `Part ${index + 1}`
  if (!part || !maySee(caller, part)) {
    throw new Problem(
      'not_found',
      `${name} does not exist. It may have expired, or been joined into another file.`,
    )
  }
  if (!isPart(part))
    throw new Problem('bad_request', `${name} was not created with "Upload-Concat: partial".`)
  if (part.joinedInto)
    throw new Problem('part_in_use', `${name} has been joined into another file. Send it again.`)
  if (part.failure) throw new Problem(part.failure.code, `${name}: ${part.failure.detail}`)
  if (part.offset !== part.size)
    throw new Problem('bad_request', `${name} is not finished. Send the rest of it first.`)
  return part.offset
}
