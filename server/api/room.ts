/** How much room is taken, and whether more would fit. */

import type { UsageRecord } from '../../protocol/record.js'
import { type Account, NoRoom } from '../../storage/quota.js'
import { isAdmin } from '../access/caller.js'
import type { Exchange } from '../http/exchange.js'
import { readJson, wholeNumberIn } from '../http/parameters.js'
import { sendJson } from '../http/respond.js'
import { roomOf } from '../invitations/room.js'
import type { Services } from '../services.js'

/** About what a small file's record takes. */
const RECORD_SIZE = 320

export async function showUsage(
  { ctx, caller }: Exchange,
  { store, admission, linkAllowance }: Services,
): Promise<void> {
  const quotas = await admission.quotasFor(caller, { owner: caller.user })
  const describe = async (account: Account): Promise<UsageRecord['own']> => ({
    used: (await store.usage(account)).content,
    history: (await store.usage({ ...account, isRetired: true })).content || undefined,
    links: (account.owner && (await linkAllowance.bytesOf(account.owner))) || undefined,
    quota: quotas.find(({ owner }) => owner === account.owner)?.bytes ?? null,
  })
  sendJson(ctx, {
    own: caller.user === null ? null : await describe({ owner: caller.user }),
    server: isAdmin(caller) ? await describe({}) : null,
  } satisfies UsageRecord)
}

/** Refuses a whole job as one of its files would be refused. So a guest learns no more than by sending. */
export async function checkRoom(
  { ctx, caller }: Exchange,
  { store, admission, history, room }: Services,
): Promise<void> {
  const body = await readJson(ctx)
  admission.checkSize(wholeNumberIn(body, 'largest'))
  const quotas = await admission.quotasFor(caller, { owner: caller.user, invitation: caller.link?.id })
  const abandoned = caller.link ? roomOf(await room.abandoned(caller.link, caller.submission)) : 0
  for (const quota of quotas) if (quota.invitation) quota.credit = (quota.credit ?? 0) + abandoned
  const wanted = { content: wholeNumberIn(body, 'size'), records: wholeNumberIn(body, 'files') * RECORD_SIZE }
  await store.checkRoom(wanted, quotas).catch(async (error: unknown) => {
    if (!(error instanceof NoRoom && (await history.covers(error)))) throw error
  })
  ctx.status = 204
}
