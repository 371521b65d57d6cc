/** Signing in from the page. A cookie lets the browser's own downloads and players through. */

import type { SessionRecord } from '../../protocol/record.js'
import type { Caller } from '../access/caller.js'
import { SESSION_COOKIE, SESSION_LENGTH } from '../access/gate.js'
import type { Link } from '../access/links.js'
import { tokenIdOf } from '../access/tokens.js'
import { setCookie } from '../http/cookies.js'
import type { Exchange } from '../http/exchange.js'
import { sendJson } from '../http/respond.js'
import type { Services } from '../services.js'
import { folderOf } from './link-records.js'

export async function showSession({ ctx, caller }: Exchange, services: Services): Promise<void> {
  const { user, scopes, link } = caller
  const { name } = await services.gate.profiles.of(user)
  const session: SessionRecord = link
    ? {
        user: null,
        scopes,
        link: {
          kind: link.kind,
          fileId: link.file?.id ?? null,
          folder: folderOf(link),
          maxSize: link.maxSize ?? null,
          room: link.kind === 'invite' ? await roomIn(caller, services, link) : undefined,
          owner: link.owner,
          ownerName: name,
          message: link.message,
          expiresAt: new Date(link.expiresAt).toISOString(),
        },
      }
    : {
        user,
        name,
        scopes,
        tokenId: caller.tokenHash && tokenIdOf(caller.tokenHash),
        expiresAt: caller.expiresAt === undefined ? undefined : new Date(caller.expiresAt).toISOString(),
        link: null,
      }
  sendJson(ctx, session)
}

async function roomIn(caller: Caller, services: Services, link: Link): Promise<number | undefined> {
  const { left } = await services.room.useOf(link)
  return left <= (await services.admission.quotaLeft(caller, link.owner)) ? left : undefined
}

export async function signIn(exchange: Exchange, services: Services): Promise<void> {
  const { gate } = services
  const { tokenHash, link } = exchange.caller
  if (tokenHash) setCookie(exchange, SESSION_COOKIE, await gate.openSession(tokenHash), SESSION_LENGTH)
  if (tokenHash) exchange.action = { action: 'signed-in' }
  if (link?.password) {
    const { name, value } = await gate.passFor(link)
    setCookie(exchange, name, value, SESSION_LENGTH)
  }
  await showSession(exchange, services)
}

export async function signOut(exchange: Exchange, { gate }: Services): Promise<void> {
  setCookie(exchange, SESSION_COOKIE, '', 0)
  const session = await gate.sessionOf(exchange.ctx)
  if (session) {
    await gate.tokens.revoke(session)
    exchange.action = { action: 'signed-out', user: session.user, tokenId: tokenIdOf(session.hash) }
  }
  exchange.ctx.status = 204
}
