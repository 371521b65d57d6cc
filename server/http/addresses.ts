/** Where a request came from, and the address under which its sender knows us. */

import type { TLSSocket } from 'node:tls'
import type { Context } from 'koa'
import type { Settings } from '../options.js'
import { hostOf } from './request.js'

export function clientAddress(ctx: Context, settings: Settings): string {
  // The proxy appends the address that it saw. Entries before that are the client's own claim.
  const forwarded = settings.behindProxy ? ctx.get('x-forwarded-for').split(',').at(-1)?.trim() : ''
  // Some add the client's port, which is new with each connection.
  const address = forwarded?.replace(/^\[(.*)\](:\d+)?$|^([^:]*):\d+$/, '$1$3')
  return address?.slice(0, 64) || (ctx.req.socket?.remoteAddress ?? '')
}

/** The URL of our `/`, without the slash. */
export function rootUrl(ctx: Context, settings: Settings): string {
  if (settings.publicUrl) return settings.publicUrl
  const standard = settings.behindProxy ? (ctx.get('forwarded').split(',')[0] ?? '') : ''
  const forwarded = (name: string, shape: RegExp): string | undefined => {
    if (!settings.behindProxy) return undefined
    const value =
      ctx.get(`x-forwarded-${name}`).split(',')[0]?.trim() ||
      new RegExp(`(?:^|;)\\s*${name}="?([^";]*)`, 'i').exec(standard)?.[1]
    return value && shape.test(value) ? value : undefined
  }
  const { socket } = ctx.req
  const hostShape = /^[\w.:[\]-]+$/
  const scheme =
    forwarded('proto', /^https?$/) ?? ((socket as TLSSocket | null)?.encrypted ? 'https' : 'http')
  const sentHost = hostShape.test(hostOf(ctx.req)) ? hostOf(ctx.req) : `localhost:${socket?.localPort}`
  const host = forwarded('host', hostShape) ?? sentHost
  const port = /:\d+$/.test(host) ? undefined : forwarded('port', /^(?!80$|443$)\d+$/)
  const outerPrefix = forwarded('prefix', /^\/[\w./~%-]*$/)?.replace(/\/+$/, '') ?? ''
  // koa-mount takes its part off the path, and leaves it in `mountPath`.
  const mountPath = String(ctx.mountPath ?? '').replace(/\/+$/, '')
  return `${scheme}://${host}${port ? `:${port}` : ''}${outerPrefix}${mountPath}${settings.prefix}`
}

/** One IPv6 customer has a whole /64 to choose from. */
export function networkOf(address: string): string {
  if (!address.includes(':') || address.includes('.')) return address
  const [head = [], tail = []] = address.split('::').map((half) => (half ? half.split(':') : []))
  const zeros = Array<string>(Math.max(0, 8 - head.length - tail.length)).fill('0')
  return [...head, ...zeros, ...tail].slice(0, 4).join(':')
}
