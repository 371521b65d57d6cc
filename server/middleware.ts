/** What happens to every request: find its route, check its caller, run it, and log it. */

import { randomUUID } from 'node:crypto'
import { Router } from '@koa/router'
import type { Context, Middleware } from 'koa'
import { HISTORY_PATH } from '../protocol/history.js'
import { Problem, unavailable } from '../protocol/problems.js'
import { HEADER, SANDBOX_POLICY, TUS_VERSION } from '../protocol/wire.js'
import { type Caller, checkAccess } from './access/caller.js'
import { checkSameUser, type Gate, INVALID_TOKEN } from './access/gate.js'
import { LINK_PATH, linkExpired } from './access/links.js'
import { applyOriginRules } from './access/origins.js'
import { tokenIdOf } from './access/tokens.js'
import { forGuest, problemOf, sendProblem } from './http/errors.js'
import { Exchange } from './http/exchange.js'
import { channelOf, isHttp2 } from './http/request.js'
import type { Settings } from './options.js'
import { ROUTES, type Route } from './routes.js'
import type { Services } from './services.js'

/** How long a request has, once its link or token is revoked, to answer. */
const LAST_WORD = 500

const router = new Router({ sensitive: true })
const routesByLayer = new Map(
  ROUTES.map((route) => [router.register(route.path, [route.method], () => {}), route]),
)

/** A server of its own answers unknown paths too. In a host app they are passed on. */
export function createMiddleware(services: Services): Middleware {
  const isAlone = services.connections !== undefined
  const { prefix } = services.settings
  return (ctx, next) => {
    const isOurs = ctx.path === prefix || ctx.path.startsWith(`${prefix}/`)
    const whole = isOurs ? ctx.path.slice(prefix.length) : '/unknown'
    const linkPath = LINK_PATH.exec(whole)?.[0] ?? ''
    const [historyPath = '', asOf] = HISTORY_PATH.exec(whole) ?? []
    const path = whole.slice(linkPath.length + historyPath.length) || '/'
    const method = methodOf(ctx, path)
    const match = router.match(path, method)
    if (!isAlone && match.path.length === 0) return next()
    const given = ctx.get('x-request-id')
    const requestId = /^[\w.:-]{1,64}$/.test(given) ? given : randomUUID()
    const exchange = new Exchange(ctx, services.settings, { requestId, method, path, linkPath, asOf })
    return handle(exchange, services, match)
  }
}

function methodOf(ctx: Context, path: string): string {
  const override = ctx.get('x-http-method-override').toUpperCase()
  // The answer to a download's HEAD would promise a body, and leave the sender of a POST waiting for it.
  const isUsable = /^[A-Z]{3,7}$/.test(override) && (override !== 'HEAD' || ctx.get('tus-resumable') !== '')
  return isUsable && path.startsWith('/files') ? override : ctx.method
}

async function handle(
  exchange: Exchange,
  services: Services,
  match: ReturnType<Router['match']>,
): Promise<void> {
  const { ctx } = exchange
  const { settings, gate, closing, timeline, damage } = services
  const startedAt = performance.now()
  let route: Route | undefined
  let problem: Problem | undefined
  let unwatch: (() => void) | undefined
  let leave: (() => void) | undefined
  try {
    setCommonHeaders(exchange, settings)
    if (!applyOriginRules(ctx, exchange.method, settings)) {
      await gate.checkHost(ctx)
      if (closing.aborted) throw closing.reason
      route = chooseRoute(exchange, match)
      if (route.access !== 'public') {
        exchange.caller = await gate.identify(ctx, exchange.linkPath)
        checkSameUser(ctx, exchange.caller)
        checkAccess(exchange.caller, route.access)
        // A request that revokes its own token must still get its answer.
        if (!route.access.needsToken) unwatch = stopOnRevocation(ctx, gate, exchange.caller)
        if (exchange.asOf) exchange.caller = await lookingBack(exchange.caller, exchange.asOf, timeline)
      }
      if (services.connections?.admit(ctx.req.socket, exchange.party, route.access !== 'public') === false)
        throw tooManyConnections(ctx)
      if (exchange.caller.link) leave = services.shares.admitVisitor(exchange)
      await route.handle(exchange, services)
    }
  } catch (error) {
    problem = problemOf(error)
    await damage.afterFailure(exchange.fileId, error)
    sendProblem(ctx, exchange.caller.link ? forGuest(problem) : problem)
  }
  unwatch?.()
  leave?.()
  log(exchange, services, route, problem, performance.now() - startedAt)
}

/** A body that is being read is refused in words. Whatever is still running a moment later loses its connection. */
function stopOnRevocation({ req }: Context, gate: Gate, caller: Caller): () => void {
  let timer: NodeJS.Timeout | undefined
  const unwatch = gate.onRevoked(caller, () => {
    const problem = caller.link ? linkExpired() : new Problem('unauthenticated', INVALID_TOKEN)
    if (!req.complete && req.listenerCount('error') > 0) req.emit('error', problem)
    timer ??= setTimeout(() => channelOf(req).destroy(), LAST_WORD)
  })
  return () => {
    clearTimeout(timer)
    unwatch()
  }
}

async function lookingBack(caller: Caller, asOf: string, timeline: Services['timeline']): Promise<Caller> {
  checkAccess(caller, { scopes: ['read'] })
  return {
    ...caller,
    when: asOf === 'all' ? asOf : await timeline.momentAt(Math.min(Number(asOf), Number.MAX_SAFE_INTEGER)),
  }
}

function tooManyConnections(ctx: Context): Problem {
  ctx.set('connection', 'close')
  return unavailable('The server is at its limit of connections. Try again shortly.')
}

function setCommonHeaders({ ctx, requestId, path }: Exchange, settings: Settings): void {
  const { res, req } = ctx
  if (isHttp2(req)) req.setTimeout(settings.idleTimeout, () => channelOf(req).destroy())
  else if (req.socket.timeout !== settings.idleTimeout) req.socket.setTimeout(settings.idleTimeout)
  res.setHeader(HEADER.server, '1')
  res.setHeader('x-request-id', requestId)
  res.setHeader('x-content-type-options', 'nosniff')
  // Whatever a user uploaded, a browser that opens it runs no script and gives it no origin.
  res.setHeader('content-security-policy', SANDBOX_POLICY)
  if (req.headers['tus-resumable'] || (ctx.method === 'OPTIONS' && path.startsWith('/files'))) {
    res.setHeader('tus-resumable', TUS_VERSION)
  }
}

function chooseRoute(exchange: Exchange, match: ReturnType<Router['match']>): Route {
  for (const layer of match.pathAndMethod) {
    const route = routesByLayer.get(layer) as Route
    if (route.when && !route.when(exchange)) continue
    if (exchange.asOf && (route.access === 'public' || !route.access.inHistory))
      throw new Problem('not_found', 'History has no such route.')
    try {
      exchange.parameter = decodeURIComponent(layer.captures(exchange.path)[0] ?? '')
    } catch {
      throw new Problem('bad_request', 'The path is not valid percent-encoded UTF-8.')
    }
    return route
  }
  if (match.path.length === 0) throw new Problem('not_found', 'There is no such route. Uploads go to /files.')
  const allow = [...new Set(match.path.flatMap((layer) => layer.methods))].join(', ')
  throw new Problem('method_not_allowed', `This route takes ${allow}.`, { headers: { allow } })
}

/** The route's pattern stands in for the URL, which may hold a link's secret or a user's text. */
function log(
  exchange: Exchange,
  { settings, metrics }: Pick<Services, 'settings' | 'metrics'>,
  route: Route | undefined,
  problem: Problem | undefined,
  elapsed: number,
): void {
  const { ctx, requestId, method, caller, fileId } = exchange
  const status = problem?.status ?? ctx.status
  metrics.requests.add(route ? method : 'other', route?.path ?? 'other', status)
  if (route?.isRoutine && !problem) return
  const isVisitor = caller.link && !caller.link.isPrivate
  const fields = {
    requestId,
    method,
    route: route?.path,
    status,
    milliseconds: Math.round(elapsed),
    address: exchange.address,
    // A visitor acts on the owner's files, and is not the owner.
    user: (!isVisitor && caller.user) || undefined,
    tokenId: caller.tokenHash && tokenIdOf(caller.tokenHash),
    linkId: caller.link?.id,
    submissionId: caller.submission,
    fileId,
    ...exchange.action,
    code: problem?.code,
    err: problem?.cause,
  }
  // A restart or an outage meets every piece under way at once.
  const level = status === 503 && route?.isRoutine ? 'warn' : 'error'
  settings.logger[status >= 500 ? level : 'info'](fields, 'request')
}
