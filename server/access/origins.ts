/** What pages on other sites may do: nothing, unless their origin is listed. */

import type { Context } from 'koa'
import { Problem } from '../../protocol/problems.js'
import { HEADER } from '../../protocol/wire.js'
import { rootUrl } from '../http/addresses.js'
import { contentTypeOf } from '../http/parameters.js'
import { hostOf } from '../http/request.js'
import type { Settings } from '../options.js'

const EXPOSED = [
  'location, retry-after, x-request-id, etag, accept-ranges, content-range, content-disposition, repr-digest',
  'tus-resumable, tus-version, tus-extension, tus-max-size, tus-checksum-algorithm',
  'upload-offset, upload-length, upload-defer-length, upload-metadata, upload-concat, upload-expires',
  'upload-complete, upload-incomplete, upload-limit, upload-draft-interop-version, accept-patch',
  HEADER.server,
  HEADER.tailSum,
  HEADER.window,
  HEADER.connections,
  HEADER.sha256,
  HEADER.record,
  HEADER.problem,
  HEADER.detail,
].join(', ')

/** Sets the CORS headers, which then stand on errors too. Returns true if it has answered a preflight. */
export function applyOriginRules(ctx: Context, method: string, settings: Settings): boolean {
  const { corsOrigins } = settings
  if (corsOrigins.length > 0) ctx.vary('Origin')
  const origin = ctx.get('origin')
  if (!origin) return false
  const isPreflight = ctx.method === 'OPTIONS' && ctx.get('access-control-request-method') !== ''
  const isNamed = corsOrigins.includes(origin)
  if (!isNamed && !corsOrigins.includes('*')) return refuseForeign(ctx, method, isPreflight, settings)

  ctx.set('access-control-allow-origin', isNamed ? origin : '*')
  ctx.set('access-control-expose-headers', EXPOSED)
  if (isNamed) ctx.set('access-control-allow-credentials', 'true')
  // "*" lets any page call with a token of its own, never on the strength of what the browser adds.
  else if (!isPreflight && mayBeAmbient(ctx)) refuseForeign(ctx, method, false, settings)
  if (!isPreflight) return false
  ctx.set('access-control-allow-methods', 'GET, HEAD, POST, PUT, PATCH, DELETE, OPTIONS')
  ctx.set('access-control-allow-headers', ctx.get('access-control-request-headers'))
  ctx.set('access-control-max-age', '7200')
  ctx.status = 204
  return true
}

/** A browser adds cached Basic credentials too, but under "*" only to a request that needs no preflight. */
function mayBeAmbient(ctx: Context): boolean {
  const isFormType = /^(|multipart\/form-data|application\/x-www-form-urlencoded|text\/plain)$/i.test(
    contentTypeOf(ctx),
  )
  const needsNoPreflight = ctx.method === 'POST' && isFormType && !ctx.get('tus-resumable')
  return ctx.get('cookie') !== '' || (needsNoPreflight && /^(?!bearer )./i.test(ctx.get('authorization')))
}

function refuseForeign(ctx: Context, method: string, isPreflight: boolean, settings: Settings): false {
  const isRead = [ctx.method, method].every((name) => name === 'GET' || name === 'HEAD' || name === 'OPTIONS')
  if ((isRead && !isPreflight) || isOwnOrigin(ctx, settings)) return false
  throw new Problem(
    'forbidden',
    'Pages on this origin may not use the server. Its operator can add it to the CORS origins.',
  )
}

function isOwnOrigin(ctx: Context, settings: Settings): boolean {
  // Only the browser can set this header, and it holds whatever a proxy does to Host.
  const site = ctx.get('sec-fetch-site')
  if (site) return site === 'same-origin'
  const hostIn = (url: string): string | undefined => (URL.canParse(url) ? new URL(url).host : undefined)
  const host = hostIn(ctx.get('origin'))
  return host !== undefined && (host === hostOf(ctx.req) || host === hostIn(rootUrl(ctx, settings)))
}
