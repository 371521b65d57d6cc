/**
 * The browser's way to the identity provider and back. What must be checked on its return travels in a signed cookie. Every
 * outcome leads to the page, which is told only the kind of a failure: the log has the reason.
 */
import { Problem } from '../../protocol/problems.js'
import type { SignInFailure, SignInMethods } from '../../protocol/team.js'
import { SESSION_COOKIE } from '../access/gate.js'
import { tokenIdOf } from '../access/tokens.js'
import { setCookie } from '../http/cookies.js'
import type { Exchange } from '../http/exchange.js'
import { queryText } from '../http/parameters.js'
import { sendJson } from '../http/respond.js'
import type { Services } from '../services.js'
import { SIGN_IN_LENGTH, signInIdOf } from '../team/identities.js'
import { type Checks, type Provider, SignInError } from '../team/provider.js'

const PATH = '/api/access/oidc'
const TIME_AWAY = 15 * 60_000

interface Journey extends Checks {
  until: number
  /** The person came to approve a command's login. */
  isForLogin: boolean
}

export function showSignInMethods({ ctx, rootUrl }: Exchange, { provider }: Services): void {
  sendJson(ctx, { provider: provider ? `${rootUrl}${PATH}/start` : null } satisfies SignInMethods)
}

export async function startSignIn(exchange: Exchange, services: Services): Promise<void> {
  const { ctx, rootUrl } = exchange
  const isForLogin = 'login' in ctx.query
  const begun = await providerOf(services)
    .begin(`${rootUrl}${PATH}/callback`, 'anew' in ctx.query)
    .catch((error: unknown) => fail(exchange, services, error, isForLogin))
  if (!begun) return
  const journey: Journey = { ...begun.checks, until: Date.now() + TIME_AWAY, isForLogin }
  const text = Buffer.from(JSON.stringify(journey)).toString('base64url')
  const value = `${text}.${await services.gate.signer.sign('sign-in', text)}`
  setCookie(exchange, cookieFor(journey.state), value, TIME_AWAY)
  redirect(exchange, begun.url.href)
}

export async function finishSignIn(exchange: Exchange, services: Services): Promise<void> {
  const { ctx, rootUrl, party } = exchange
  const { gate, team } = services
  const provider = providerOf(services)
  const cookie = cookieFor(queryText(ctx, 'state') ?? '')
  const [text = '', signature = ''] = ctx.cookies.get(cookie, { signed: false })?.split('.') ?? []
  const isOurs = await gate.signer.verify('sign-in', text, signature)
  const journey: Journey | undefined = isOurs
    ? JSON.parse(Buffer.from(text, 'base64url').toString())
    : undefined
  if (!journey || journey.until < Date.now()) {
    const reason = 'its state is not of a sign-in that this browser has begun in the last 15 minutes'
    return fail(exchange, services, new SignInError('failed', reason), false)
  }
  setCookie(exchange, cookie, '', 0)
  const claims = await provider
    .complete(new URL(`${rootUrl}${PATH}/callback${ctx.search}`), journey, party.name)
    .catch((error: unknown) => fail(exchange, services, error, journey.isForLogin))
  if (!claims) return
  const outcome = await team.identities.signIn(claims)
  const { issuer, subject, email, isVerified, groups } = claims
  if ('failure' in outcome) {
    const { failure: reason, user: person } = outcome
    const facts = {
      signInId: signInIdOf(claims),
      issuer,
      subject,
      email,
      isVerified,
      groups: groups.slice(0, 50),
    }
    exchange.action = { action: 'sign-in-refused', reason, person, ...facts }
    return backToPage(exchange, journey.isForLogin, reason)
  }
  const { hash, user } = outcome.session
  setCookie(exchange, SESSION_COOKIE, await gate.openSession(hash), SIGN_IN_LENGTH)
  exchange.action = {
    action: outcome.isNew ? 'joined' : 'signed-in',
    user,
    tokenId: tokenIdOf(hash),
    issuer,
    subject,
  }
  backToPage(exchange, journey.isForLogin)
}

function providerOf({ provider }: Services): Provider {
  if (provider) return provider
  throw new Problem('not_found', 'This server has no identity provider.')
}

/** One for each sign-in, since two tabs may each have begun one. */
function cookieFor(state: string): string {
  return `longhaul_sign_in_${state.replace(/\W/g, '').slice(0, 8)}`
}

function fail(exchange: Exchange, { settings }: Services, error: unknown, isForLogin: boolean): undefined {
  if (!(error instanceof SignInError)) throw error
  settings.logger.warn({ requestId: exchange.requestId, reason: error.message }, 'a sign-in failed')
  exchange.action = { action: 'sign-in-refused', reason: error.failure }
  backToPage(exchange, isForLogin, error.failure)
}

function backToPage(exchange: Exchange, isForLogin: boolean, failure?: SignInFailure): void {
  const query = [isForLogin && 'login', failure && `sign-in=${failure}`].filter(Boolean).join('&')
  redirect(exchange, `${exchange.rootUrl}/${query && `?${query}`}`)
}

function redirect({ ctx }: Exchange, url: string): void {
  ctx.set({ location: url, 'cache-control': 'no-store', 'referrer-policy': 'no-referrer' })
  ctx.status = 303
}
