import type { Exchange } from './exchange.js'

/** A `lifetime` of 0 deletes it. */
export function setCookie({ ctx, rootUrl }: Exchange, name: string, value: string, lifetime: number): void {
  const isSecure = (ctx.get('origin') || rootUrl).startsWith('https:')
  // Lax, so that a download URL clicked elsewhere works. Writes from other sites are refused by their origin.
  const attributes = `Path=/; Max-Age=${Math.ceil(lifetime / 1000)}; HttpOnly; SameSite=Lax${isSecure ? '; Secure' : ''}`
  ctx.append('set-cookie', `${name}=${value}; ${attributes}`)
}
