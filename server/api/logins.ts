/** Logging a command in through the page. The command's two routes are open to everybody, since it has no token yet. */
import { Problem } from '../../protocol/problems.js'
import type { StartedLogin } from '../../protocol/team.js'
import type { Exchange } from '../http/exchange.js'
import { readJson } from '../http/parameters.js'
import { sendJson } from '../http/respond.js'
import type { Services } from '../services.js'
import { USUAL_SCOPES } from '../team/issuer.js'
import { textIn } from './link-terms.js'
import { lineIn, scopesIn } from './team.js'

export async function startLogin(
  { ctx, address, rootUrl }: Exchange,
  { team, gate }: Services,
): Promise<void> {
  const body = await readJson(ctx)
  const asked = {
    machine: lineIn(body, 'machine') || 'an unnamed machine',
    scopes: scopesIn(body) ?? [...USUAL_SCOPES],
    address,
  }
  if (!(await gate.hasTokens()))
    throw new Problem('forbidden', 'This server has no tokens, so nobody could approve.')
  sendJson(ctx, { ...(await team.logins.start(asked)), url: `${rootUrl}/?login` } satisfies StartedLogin, 201)
}

export async function pollLogin({ ctx, parameter }: Exchange, { team }: Services): Promise<void> {
  const body = await readJson(ctx)
  const secret = textIn(body, 'token', 100) ?? ''
  if (body.withdraw === true) await team.logins.withdraw(parameter, secret)
  sendJson(ctx, { state: await team.logins.stateOf(parameter, secret) })
}

export async function showLogin(
  { ctx, caller, parameter, address }: Exchange,
  { team }: Services,
): Promise<void> {
  sendJson(ctx, await team.logins.describe(caller, parameter, address))
}

export async function approveLogin(exchange: Exchange, { team }: Services): Promise<void> {
  const token = await team.logins.approve(exchange.caller, exchange.parameter)
  const { id: newTokenId, label, scopes, expiresAt } = token
  exchange.action = { action: 'login-approved', newTokenId, label, scopes, expiresAt }
  sendJson(exchange.ctx, token, 201)
}

export async function denyLogin(exchange: Exchange, { team }: Services): Promise<void> {
  await team.logins.deny(exchange.caller, exchange.parameter)
  exchange.action = { action: 'login-denied' }
  exchange.ctx.status = 204
}
