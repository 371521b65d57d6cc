/** How much room is taken, and whether more would fit. */
import { Problem } from '../../protocol/problems.js'
import type { UsageRecord } from '../../protocol/record.js'
import { type Account, NoRoom } from '../../storage/quota.js'
import { isAdmin } from '../access/caller.js'
import type { Exchange } from '../http/exchange.js'
import { readJson } from '../http/parameters.js'
import { sendJson } from '../http/respond.js'
import type { Services } from '../services.js'

/** About what a small file's record takes. */
const RECORD_SIZE = 320

export async function showUsage({ ctx, caller }: Exchange, { store, admission }: Services): Promise<void> {
  const quotas = await admission.quotasFor(caller, { owner: caller.user })
  const describe = async (account: Account): Promise<UsageRecord['own']> => ({
    used: (await store.usage(account)).content,
    history: (await store.usage({ ...account, isRetired: true })).content || undefined,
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
  { store, admission, history }: Services,
): Promise<void> {
  const body = await readJson(ctx)
  const countOf = (name: string): number => {
    const value = body[name] ?? 0
    if (Number.isSafeInteger(value) && (value as number) >= 0) return value as number
    throw new Problem('bad_request', `${name} must be a whole number, zero or more.`)
  }
  admission.checkSize(countOf('largest'))
  const quotas = await admission.quotasFor(caller, { owner: caller.user, invitation: caller.link?.id })
  const wanted = { content: countOf('size'), records: countOf('files') * RECORD_SIZE }
  await store.checkRoom(wanted, quotas).catch(async (error: unknown) => {
    if (!(error instanceof NoRoom && (await history.covers(error)))) throw error
  })
  ctx.status = 204
}
