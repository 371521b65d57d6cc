/**
 * Finds out who is calling. A link in the path comes first, and counts alone. Otherwise the gate looks for a token, or
 * without one for the page's cookie, and then asks the host app's `authorize`. Whoever is left is a guest if the server is
 * open, and is refused if not.
 */
import type { Context } from 'koa'
import { TAG_LENGTH } from '../../protocol/handover.js'
import { Problem, type ProblemCode } from '../../protocol/problems.js'
import { covers } from '../../protocol/team.js'
import { HEADER } from '../../protocol/wire.js'
import type { Registry } from '../../storage/store.js'
import { clientAddress } from '../http/addresses.js'
import { isLoopback } from '../http/loopback.js'
import { hostOf } from '../http/request.js'
import { DAY, type Settings } from '../options.js'
import { Attempts } from './attempts.js'
import { type Caller, checkAccess, isAdmin } from './caller.js'
import { LastUses } from './last-uses.js'
import { type Link, Links, linkExpired } from './links.js'
import { Passwords } from './passwords.js'
import { Profiles } from './profiles.js'
import { Revocations } from './revocations.js'
import { Signer, sameSecret } from './signer.js'
import { hashToken, type StoredToken, scopesOf, Tokens } from './tokens.js'
import { Users } from './users.js'

export const SESSION_COOKIE = 'longhaul_session'
export const SESSION_LENGTH: number = 30 * DAY

export const INVALID_TOKEN =
  'The token is not valid. It may be mistyped, have expired or been revoked, or its user be disabled.'
/** The user of the token that the server is started with. */
export const OPERATOR = 'admin'

type Holder = Caller & { user: string; tokenHash: string }

const UNRESTRICTED: Caller = { user: null, scopes: ['read', 'write', 'admin'] }
const GUEST: Caller = { user: null, scopes: ['read', 'write'] }

export class Gate {
  readonly users: Users
  readonly tokens: Tokens
  readonly lastUses: LastUses
  readonly signer: Signer
  readonly links: Links
  readonly revocations: Revocations = new Revocations()
  readonly profiles: Profiles
  readonly #attempts = new Attempts('Too many failed logins. Check the token')
  readonly #passwords = new Passwords()
  readonly #adminHash: string | undefined

  /** `isLocal`: only this machine can reach the server, so it may run without credentials until there are some. */
  constructor(
    private readonly settings: Settings,
    registry: Registry,
    private readonly isLocal: boolean,
  ) {
    this.signer = new Signer(registry)
    this.#adminHash = settings.token && hashToken(settings.token)
    this.tokens = new Tokens(registry)
    this.links = new Links(registry, this.signer)
    this.users = new Users(registry)
    this.lastUses = new LastUses(registry)
    this.profiles = new Profiles(registry)
  }

  hasCredentials(): boolean | Promise<boolean> {
    return Boolean(this.settings.authorize) || this.hasTokens()
  }

  /** Whether anybody can come with a token, or sign in. */
  hasTokens(): boolean | Promise<boolean> {
    return Boolean(this.#adminHash || this.settings.oidcIssuer) || this.users.hasAny()
  }

  /** A page on another site can reach a loopback server by pointing its own name at 127.0.0.1. */
  async checkHost(ctx: Context): Promise<void> {
    if (!this.isLocal || this.settings.open || isLoopback(hostOf(ctx.req).replace(/:\d+$/, ''))) return
    if (await this.hasCredentials()) return
    const way = 'To serve under another name, create a token with "longhaul token create <user>".'
    throw new Problem('forbidden', `Without tokens this server answers only as localhost. ${way}`)
  }

  async identify(ctx: Context, linkPath: string): Promise<Caller> {
    if (linkPath) return this.#byLink(ctx, linkPath)
    const caller = await this.#byCredentials(ctx)
    const { publish, publishTo = 'admins' } = this.settings
    if (!publish?.length) return caller
    const isListed =
      publishTo === 'everyone' || (Array.isArray(publishTo) && publishTo.some((user) => user === caller.user))
    return { ...caller, readsPublished: isAdmin(caller) || (isListed && caller.scopes.includes('read')) }
  }

  async #byCredentials(ctx: Context): Promise<Caller> {
    const { authorize, open } = this.settings
    if (!(await this.hasCredentials()) && (open || this.isLocal)) return UNRESTRICTED
    const secret = presentedSecret(ctx.get('authorization'))
    const caller = secret === undefined ? await this.#bySession(ctx) : await this.#byToken(ctx, secret)
    if (caller) {
      if (!this.isOperator(caller))
        this.lastUses.note(caller.user, caller.tokenHash, clientAddress(ctx, this.settings))
      return caller
    }
    const identity = await authorize?.(ctx)
    if (identity && (await this.#isDisabled(String(identity.user))))
      throw new Problem('forbidden', 'An admin has disabled this user.')
    if (identity)
      return { user: String(identity.user), scopes: identity.scopes ?? GUEST.scopes, quota: identity.quota }
    if (secret !== undefined) {
      this.#attempts.failed(clientAddress(ctx, this.settings))
      throw unauthenticated(ctx, INVALID_TOKEN)
    }
    if (open) return GUEST
    throw unauthenticated(
      ctx,
      `This server needs a token. ${this.settings.oidcIssuer ? 'Get one with "longhaul login"' : 'Its operator makes one with "longhaul token create <user>"'}.`,
    )
  }

  /** Whether they came with the token that the server was started with. */
  isOperator({ tokenHash }: Pick<Caller, 'tokenHash'>): boolean {
    return tokenHash !== undefined && this.#isAdminHash(tokenHash)
  }

  async stillAllows(tokenHash: string, scopes: Caller['scopes']): Promise<boolean> {
    return covers((await this.#byHash(tokenHash))?.scopes ?? [], scopes)
  }

  /** Calls `listener` once the caller would no longer be let in. Returns the way to stop. */
  onRevoked({ link, tokenHash, user, scopes }: Caller, listener: () => void): () => void {
    if (user === null && !link) return () => {}
    const stillHolds = async (): Promise<boolean> => {
      if (tokenHash) return this.stillAllows(tokenHash, scopes)
      return !(await this.#isDisabled(user)) && (!link || (await this.links.get(link.id)) !== undefined)
    }
    return this.revocations.watch(link?.id ?? `${tokenHash} ${user} ${scopes}`, stillHolds, listener)
  }

  /** The token behind the request's cookie, if that is of a sign-in through the identity provider. */
  async sessionOf(ctx: Context): Promise<StoredToken | undefined> {
    const hash = (await this.#bySession(ctx))?.tokenHash
    if (!hash) return undefined
    const token = await this.tokens.find(hash)
    return token?.isSession ? { ...token, hash } : undefined
  }

  /** A cookie's value. It names the token without holding it, and dies with it. */
  async openSession(tokenHash: string): Promise<string> {
    const claim = `${tokenHash === this.#adminHash ? 'admin' : tokenHash}.${Date.now() + SESSION_LENGTH}`
    return `${claim}.${await this.signer.sign('session', `${claim} ${tokenHash}`)}`
  }

  /** The cookie of a browser that has given a link's password. */
  async passFor({ id, password }: Link): Promise<{ name: string; value: string }> {
    return { name: `longhaul_link_${id}`, value: await this.signer.sign('password', `${id} ${password}`) }
  }

  async #byLink(ctx: Context, path: string): Promise<Caller> {
    const link = await this.links.follow(path)
    if (!link) {
      this.#attempts.failed(clientAddress(ctx, this.settings))
      throw new Problem('forbidden', 'This link is not valid. Check that it was copied whole.')
    }
    if (await this.#isDisabled(link.owner)) throw linkExpired()
    if (link.password) await this.#checkPassword(ctx, link, link.password)
    if (link.isPrivate) {
      const holder = await this.identify(ctx, '')
      checkAccess(holder, { scopes: ['read'] })
      if (holder.user !== link.owner) throw new Problem('forbidden', 'This link works only for its maker.')
    }
    const key = link.kind === 'invite' ? ctx.get(HEADER.submission) : ''
    return { user: link.owner, scopes: [], link, submission: key ? submissionIdOf(link, key) : undefined }
  }

  async #checkPassword(ctx: Context, link: Link, stored: string): Promise<void> {
    const pass = await this.passFor(link)
    if (sameSecret(pass.value, ctx.cookies.get(pass.name, { signed: false }) ?? '')) return
    // A Bearer token is for the server, and is no guess at this.
    const authorization = ctx.get('authorization')
    const given = /^basic /i.test(authorization) ? presentedSecret(authorization) : undefined
    if (given && (await this.#passwords.matches(stored, given, clientAddress(ctx, this.settings)))) return
    const detail = given ? 'That is not the password of this link.' : 'This link needs a password.'
    throw unauthenticated(ctx, `${detail} Its sender has it.`, 'password_needed')
  }

  #byToken(ctx: Context, secret: string): Promise<Holder | undefined> {
    const hash = hashToken(secret)
    if (this.#isAdminHash(hash)) this.#attempts.succeededWithGuessable(clientAddress(ctx, this.settings))
    return this.#byHash(hash)
  }

  async #bySession(ctx: Context): Promise<Holder | undefined> {
    const [name = '', expiry = '', signature = ''] =
      ctx.cookies.get(SESSION_COOKIE, { signed: false })?.split('.') ?? []
    const hash = name === 'admin' ? this.#adminHash : name
    if (!hash || !(Number(expiry) > Date.now())) return undefined
    return (await this.signer.verify('session', `${name}.${expiry} ${hash}`, signature))
      ? this.#byHash(hash)
      : undefined
  }

  async #byHash(tokenHash: string): Promise<Holder | undefined> {
    if (this.#isAdminHash(tokenHash)) return { ...UNRESTRICTED, user: OPERATOR, tokenHash }
    const token = await this.tokens.find(tokenHash)
    const user = token && (await this.users.roleOf(token.user))
    if (!token || user?.isDisabled || (token.isSession && !user?.identity)) return undefined
    const expiresAt = token.isSession ? undefined : token.expiresAt
    return { user: token.user, scopes: scopesOf(token, user), tokenHash, expiresAt }
  }

  async #isDisabled(user: string | null): Promise<boolean> {
    return (await this.users.roleOf(user))?.isDisabled === true
  }

  #isAdminHash(hash: string): boolean {
    return this.#adminHash !== undefined && sameSecret(this.#adminHash, hash)
  }
}

/** The owner sees the id, and only the sender has the key. */
function submissionIdOf({ id }: Link, key: string): string {
  if (/^[\w-]{22,128}$/.test(key)) return id + hashToken(`${id} ${key}`).slice(0, TAG_LENGTH)
  throw new Problem('bad_request', 'Longhaul-Submission must be 22 to 128 random URL-safe characters.')
}

export function checkSameUser(ctx: Context, { user }: Caller): void {
  const expected = ctx.req.headers[HEADER.user]
  if (expected !== undefined && !ctx.get('authorization') && expected !== encodeURIComponent(user ?? ''))
    throw unauthenticated(ctx, 'This browser is now signed in as someone else.')
}

/** A Bearer token, or the password of Basic. */
function presentedSecret(authorization: string): string | undefined {
  if (!authorization) return undefined
  const [, scheme = '', value = ''] = /^(\S+) +(.*)$/.exec(authorization) ?? []
  if (scheme.toLowerCase() !== 'basic') return value.trim()
  const pair = Buffer.from(value, 'base64').toString()
  return pair.slice(pair.indexOf(':') + 1).trim()
}

function unauthenticated(ctx: Context, detail: string, code: ProblemCode = 'unauthenticated'): Problem {
  // wget and aria2 send a password only after a Basic challenge. In a page it would open a dialog.
  const isScript = ctx.get('x-requested-with') !== '' || ctx.get('accept') === 'text/event-stream'
  const challenge = isScript ? 'Bearer realm="Longhaul"' : 'Basic realm="Longhaul", Bearer realm="Longhaul"'
  return new Problem(code, detail, { headers: { 'www-authenticate': challenge } })
}
