/** OpenID Connect's code flow with PKCE. Nothing is kept between its two halves, so they may meet different nodes. */
import * as oidc from 'openid-client'
import { Semaphore } from '../../platform/concurrency.js'
import { messageOf, printable } from '../../protocol/text.js'
import { LIMITS } from '../../protocol/wire.js'
import type { Settings } from '../options.js'
import { type Checks, type Provider, SignInError } from './provider.js'
import type { Claims } from './rules.js'

/** In seconds. */
const TIMEOUT = 10
/** Strangers can start a sign-in, and must not be able to flood the provider through us. */
const DISCOVERY_LASTS = 5000
const LONGEST_CLAIM = 255

export class OidcProvider implements Provider {
  readonly #exchanges = new Semaphore(8, 4)
  #discovery: { metadata: Promise<oidc.ServerMetadata>; staleAt: number } | undefined

  constructor(private readonly settings: Settings) {}

  /** Tells the operator early of a mistyped address. A provider that is away stops nothing but sign-ins. */
  async check(): Promise<void> {
    await this.#configuration().catch((error: unknown) =>
      this.settings.logger.warn(
        { reason: messageOf(error) },
        'nobody can sign in through the identity provider just now',
      ),
    )
  }

  async begin(redirectUri: string, asksAnew: boolean): Promise<{ url: URL; checks: Checks }> {
    const configuration = await this.#configuration()
    const checks = {
      state: oidc.randomState(),
      nonce: oidc.randomNonce(),
      verifier: oidc.randomPKCECodeVerifier(),
    }
    // Some providers refuse a scope that they do not know.
    const offersGroups =
      this.#wantsGroups && configuration.serverMetadata().scopes_supported?.includes('groups')
    const url = oidc.buildAuthorizationUrl(configuration, {
      redirect_uri: redirectUri,
      scope: `openid email profile${offersGroups ? ' groups' : ''}`,
      state: checks.state,
      nonce: checks.nonce,
      code_challenge: await oidc.calculatePKCECodeChallenge(checks.verifier),
      code_challenge_method: 'S256',
      ...(asksAnew && { prompt: 'login' }),
    })
    return { url, checks }
  }

  complete(url: URL, { state, nonce, verifier }: Checks, party: string): Promise<Claims> {
    return this.#exchanges
      .run(async () => {
        const configuration = await this.#configuration()
        const tokens = await oidc.authorizationCodeGrant(configuration, url, {
          expectedState: state,
          expectedNonce: nonce,
          pkceCodeVerifier: verifier,
        })
        const signed = tokens.claims() as oidc.IDToken
        const isComplete =
          signed.email_verified !== undefined && !(this.#wantsGroups && this.#groupsIn(signed) === undefined)
        const asked =
          isComplete || !configuration.serverMetadata().userinfo_endpoint
            ? signed
            : await oidc.fetchUserInfo(configuration, tokens.access_token, signed.sub)
        // An address, and the word that it is verified, must come from the same answer.
        const { email, email_verified: isVerified } =
          signed.email_verified === undefined && asked.email ? asked : signed
        return {
          issuer: signed.iss,
          subject: signed.sub,
          name: textOf(signed.name ?? asked.name, LONGEST_CLAIM)
            ?.slice(0, LIMITS.personName)
            .trim(),
          login: textOf(signed.preferred_username ?? asked.preferred_username, LONGEST_CLAIM),
          email: textOf(email, LONGEST_CLAIM),
          // Cognito sends it as text.
          isVerified: String(isVerified) === 'true',
          hostedDomain: textOf(signed.hd, LONGEST_CLAIM),
          groups: this.#groupsIn(signed) ?? this.#groupsIn(asked) ?? [],
        }
      }, party)
      .catch(explain)
  }

  get #wantsGroups(): boolean {
    const { oidcAllow = [], oidcAdmin = [] } = this.settings
    return [...oidcAllow, ...oidcAdmin].some((rule) => rule.startsWith('group:'))
  }

  /** The claim's name may be a URL with dots in it, or a path such as `realm_access.roles`. */
  #groupsIn(claims: Record<string, unknown>): string[] | undefined {
    const { oidcGroupsClaim: name = 'groups' } = this.settings
    const value =
      claims[name] ?? name.split('.').reduce<unknown>((inner, key) => (inner as typeof claims)?.[key], claims)
    return value === undefined ? value : [value].flat().filter((group) => typeof group === 'string')
  }

  /** A new one each time, so that it fetches the provider's keys as they are now. */
  async #configuration(): Promise<oidc.Configuration> {
    const { oidcIssuer, oidcClientId = '', oidcClientSecret: secret } = this.settings
    const issuer = new URL(oidcIssuer as string)
    // The options allow plain HTTP only to this machine.
    const execute = issuer.protocol === 'http:' ? [oidc.allowInsecureRequests] : []
    if (!this.#discovery || performance.now() > this.#discovery.staleAt) {
      const found = oidc.discovery(issuer, oidcClientId, undefined, undefined, { execute, timeout: TIMEOUT })
      this.#discovery = {
        metadata: found.then((discovered) => discovered.serverMetadata()),
        staleAt: performance.now() + DISCOVERY_LASTS,
      }
    }
    const metadata = await this.#discovery.metadata.catch((error: unknown) => {
      throw new SignInError('unavailable', `${issuer} cannot be used: ${reasonOf(error)}`)
    })
    const takesBasic = metadata.token_endpoint_auth_methods_supported?.includes('client_secret_basic') ?? true
    const authentication = !secret ? oidc.None() : takesBasic ? basic(secret) : oidc.ClientSecretPost(secret)
    const configuration = new oidc.Configuration({ ...metadata }, oidcClientId, undefined, authentication)
    configuration.timeout = TIMEOUT
    for (const extend of [...execute, oidc.enableNonRepudiationChecks]) extend(configuration)
    return configuration
  }
}

/** The library's own escapes `-`, `.` and `_` too, which providers that do not decode then refuse. */
function basic(secret: string): oidc.ClientAuth {
  return (_server, { client_id: id }, _body, headers) =>
    headers.set('authorization', `Basic ${btoa(`${encodeURIComponent(id)}:${encodeURIComponent(secret)}`)}`)
}

function textOf(value: unknown, most: number): string | undefined {
  return typeof value === 'string' && value.length <= most ? printable(value).trim() || undefined : undefined
}

function explain(error: unknown): never {
  if (error instanceof SignInError) throw error
  const { code, cause, message } = error as Error & { code?: string }
  const isOutage =
    message === 'fetch failed' ||
    code === 'OAUTH_TIMEOUT' ||
    (cause instanceof Response && cause.status >= 500)
  const isRefusal = error instanceof oidc.AuthorizationResponseError && error.error === 'access_denied'
  const isOfClient =
    error instanceof oidc.WWWAuthenticateChallengeError ||
    (error instanceof oidc.ResponseBodyError && error.error === 'invalid_client')
  const hint = isOfClient ? "the provider has refused this server; check the client's id and secret: " : ''
  throw new SignInError(isOutage ? 'unavailable' : isRefusal ? 'refused' : 'failed', hint + reasonOf(error))
}

/** The library's messages are general, and their causes say which check failed. */
function reasonOf(error: unknown): string {
  const { message, cause, error: code, error_description: description } = error as Record<string, unknown>
  const inner =
    cause instanceof Error ? reasonOf(cause) : cause instanceof Response && `status ${cause.status}`
  const issuer = (cause as { body?: { issuer?: unknown } } | undefined)?.body?.issuer
  return [message, code, description, inner, issuer && `it calls itself ${issuer}`]
    .filter((part) => part && typeof part === 'string')
    .join(': ')
    .slice(0, 500)
}
