/** Signing in from the page. A cookie lets the browser's own downloads and players through. */

import type { SessionRecord } from '../../protocol/record.js'
import { SESSION_COOKIE, SESSION_LENGTH } from '../access/gate.js'
import type { Exchange } from '../http/exchange.js'
import { sendJson } from '../http/respond.js'
import type { Services } from '../services.js'
import { folderOf } from './links.js'

export function showSession({ ctx, caller: { user, scopes, link } }: Exchange): void {
  const session: SessionRecord = link
    ? {
        user: null,
        scopes,
        link: {
          kind: link.kind,
          fileId: link.file?.id ?? null,
          folder: folderOf(link),
          maxSize: link.maxSize ?? null,
          owner: link.owner,
          message: link.message,
          expiresAt: new Date(link.expiresAt).toISOString(),
        },
      }
    : { user, scopes, link: null }
  sendJson(ctx, session)
}

export async function signIn(exchange: Exchange, { gate }: Services): Promise<void> {
  const { tokenHash, link } = exchange.caller
  if (tokenHash) setCookie(exchange, SESSION_COOKIE, await gate.openSession(tokenHash), SESSION_LENGTH)
  if (link?.password) {
    const { name, value } = await gate.passFor(link)
    setCookie(exchange, name, value, Math.min(SESSION_LENGTH, link.expiresAt - Date.now()))
  }
  showSession(exchange)
}

export function signOut(exchange: Exchange): void {
  setCookie(exchange, SESSION_COOKIE, '', 0)
  exchange.ctx.status = 204
}

function setCookie({ ctx, rootUrl }: Exchange, name: string, value: string, lifetime: number): void {
  const isSecure = (ctx.get('origin') || rootUrl).startsWith('https:')
  // Lax, so that a download URL clicked elsewhere works. Writes from other sites are refused by their origin.
  const attributes = `Path=/; Max-Age=${Math.ceil(lifetime / 1000)}; HttpOnly; SameSite=Lax${isSecure ? '; Secure' : ''}`
  ctx.append('set-cookie', `${name}=${value}; ${attributes}`)
}
