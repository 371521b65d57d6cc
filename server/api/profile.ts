import type { Profile } from '../../protocol/handover.js'
import { Problem } from '../../protocol/problems.js'
import type { Exchange } from '../http/exchange.js'
import { readJson } from '../http/parameters.js'
import { sendJson } from '../http/respond.js'
import type { Services } from '../services.js'

export async function showProfile({ ctx, caller }: Exchange, { gate, settings }: Services): Promise<void> {
  const { name = null, email = null, isSilent } = await gate.profiles.of(caller.user)
  sendJson(ctx, { name, email, notices: !isSilent, sendsMail: Boolean(settings.smtpUrl) } satisfies Profile)
}

export async function changeProfile(exchange: Exchange, services: Services): Promise<void> {
  const { user } = exchange.caller
  if (user === null)
    throw new Problem('forbidden', 'Only a user has a name and an address. Sign in with a token.')
  await services.gate.profiles.change(user, await readJson(exchange.ctx))
  exchange.action = { action: 'profile-changed' }
  await showProfile(exchange, services)
}
