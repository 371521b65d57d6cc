/** Tokens and people. */
import { hostname, userInfo } from 'node:os'
import { pause } from '../../platform/concurrency.js'
import type { Scope } from '../../protocol/record.js'
import type {
  LoginState,
  NewToken,
  PersonChanges,
  PersonRecord,
  StartedLogin,
  TokenRecord,
  TokenTerms,
  WaitingSignIn,
} from '../../protocol/team.js'
import { printable } from '../../protocol/text.js'
import { LIMITS } from '../../protocol/wire.js'
import { hasStatus, ServerError, tooOld } from '../errors.js'
import type { Call } from '../http/call.js'
import type { Request } from '../http/messages.js'
import { amount } from '../settings.js'
import type { CallOptions } from '../types.js'
import { askJson } from './requests.js'

const POLL = 1000
/** A person is waiting anyway, so a login outlasts a restart of the server. */
const RETRY_LOGIN_FOR = 2 * 60_000

export interface LoginOptions extends CallOptions {
  /** Show both to the person. They open the address, sign in, and type the code. */
  onCode(login: { url: string; code: string; expiresAt: string }): void
  /** Default `read` and `write`. The token gets those that the person has. */
  scopes?: Scope[]
  /** What the page calls this program. Default `user@host`. */
  machine?: string
}

export type CreateTokenOptions = CallOptions & TokenTerms & Pick<PersonChanges, 'name' | 'email' | 'quota'>

type Query = <T>(options: CallOptions, work: (call: Call) => Promise<T>, retryFor?: number) => Promise<T>

/** A client's `team`. All but `login` need a token, and those about people an admin's. */
export class TeamClient {
  /** @internal */
  constructor(private readonly query: Query) {}

  /** Resolves to a new token once a person has approved it in the page. */
  async login(options: LoginOptions): Promise<string> {
    const { onCode, scopes, machine = thisMachine() } = options
    const { token, ...shown } = await this.#ask<StartedLogin>(options, 'POST', 'logins', { scopes, machine })
    onCode(shown)
    const path = `api/access/logins/${encodeURIComponent(shown.code)}/state`
    const poll = async (call: Call): Promise<string> => {
      for (;;) {
        await pause(POLL, call.signal)
        const { state } = await askJson<{ state: LoginState }>(call, call.settings.server, path, 'POST', {
          token,
        })
        if (state === 'approved') return token
        if (state === 'denied')
          throw new ServerError(403, 'login_denied', 'The login was refused in the page.')
        if (state === 'expired')
          throw new ServerError(
            410,
            'login_expired',
            'The code was not approved in time. Log in again for a new one.',
          )
      }
    }
    const withdraw = (call: Call): Promise<void> =>
      call.cleanUp((brief) => askJson(brief, call.settings.server, path, 'POST', { token, withdraw: true }))
    const wait = (call: Call): Promise<string> =>
      poll(call).catch(async (error: unknown) => {
        if (call.signal.aborted) await withdraw(call)
        throw error
      })
    return this.query(options, wait, RETRY_LOGIN_FOR)
  }

  /** The caller's own. For an admin also a `user`'s, or with `all` everybody's. */
  async tokens(options: CallOptions & { user?: string; all?: boolean } = {}): Promise<TokenRecord[]> {
    const query = new URLSearchParams({ user: options.user ?? '', all: options.all ? '1' : '' })
    return (await this.#ask<{ tokens: TokenRecord[] }>(options, 'GET', `tokens?${query}`)).tokens
  }

  /** It has no scope that the caller's own token lacks, and lasts no longer. */
  async createToken(options: CreateTokenOptions = {}): Promise<NewToken> {
    const { user, scopes, label, name, email, quota } = options
    const lifetime = amount(options.expiresIn, 'expiresIn', 1)
    const body = { user, scopes, label, name, email, quota, expiresIn: lifetime && lifetime / 1000 }
    return this.#ask(options, 'POST', 'tokens', body)
  }

  /** One of the caller's own, or for an admin one of `user`'s. */
  revokeToken(id: string, options: CallOptions & { user?: string } = {}): Promise<void> {
    const query = new URLSearchParams({ user: options.user ?? '' })
    return this.#ask(options, 'DELETE', `tokens/${encodeURIComponent(id)}?${query}`)
  }

  /** Ends all of a user's tokens, sessions and links. Unlike one who is disabled, they can sign in again. */
  revokeAll(user: string, options: CallOptions = {}): Promise<{ tokens: number; links: number }> {
    return this.#ask(options, 'DELETE', `people/${encodeURIComponent(user)}/tokens`)
  }

  async people(options: CallOptions = {}): Promise<PersonRecord[]> {
    return (await this.#ask<{ people: PersonRecord[] }>(options, 'GET', 'people')).people
  }

  addPerson(user: string, options: CallOptions & PersonChanges = {}): Promise<PersonRecord> {
    return this.#ask(options, 'POST', 'people', { user, ...changesIn(options) })
  }

  changePerson(user: string, options: CallOptions & PersonChanges): Promise<PersonRecord> {
    return this.#ask(options, 'PATCH', `people/${encodeURIComponent(user)}`, changesIn(options))
  }

  /** Those who have come through the identity provider, and wait for an admin. */
  async signIns(options: CallOptions = {}): Promise<WaitingSignIn[]> {
    return (await this.#ask<{ signIns: WaitingSignIn[] }>(options, 'GET', 'sign-ins')).signIns
  }

  dismissSignIn(id: string, options: CallOptions = {}): Promise<void> {
    return this.#ask(options, 'DELETE', `sign-ins/${encodeURIComponent(id)}`)
  }

  #ask<T>(options: CallOptions, method: Request['method'], path: string, body?: object): Promise<T> {
    return this.query(options, async (call) => {
      const root = call.settings.server
      return askJson<T>(call, root, `api/access/${path}`, method, body).catch(async (error: unknown) => {
        // An older server lacks every one of these routes.
        const isOld =
          hasStatus(error, 404) &&
          (await askJson(call, root, 'api/access/methods').then(
            () => false,
            (other) => hasStatus(other, 404),
          ))
        throw isOld ? tooOld('manage people and tokens from afar') : error
      })
    })
  }
}

function changesIn({ name, email, quota, admin, disabled, signIn }: PersonChanges): PersonChanges {
  return { name, email, quota, admin, disabled, signIn }
}

function thisMachine(): string {
  let user = ''
  try {
    user = `${userInfo().username}@`
  } catch {
    // In a container the user may have no name.
  }
  return printable(user + hostname()).slice(0, LIMITS.personName)
}
