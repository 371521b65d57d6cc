/**
 * Logging a command in through the page. The command is given a secret that opens nothing yet, and a short code. A person
 * who has signed in types the code and approves, which makes that secret a token of theirs. Only its hash is ever stored.
 */
import { randomInt } from 'node:crypto'
import { Semaphore } from '../../platform/concurrency.js'
import { Problem } from '../../protocol/problems.js'
import type { Scope } from '../../protocol/record.js'
import type { LoginRequest, LoginState, StartedLogin, TokenRecord } from '../../protocol/team.js'
import { readNote } from '../../storage/notes.js'
import { Attempts } from '../access/attempts.js'
import { sameSecret } from '../access/signer.js'
import { hashToken, newSecret } from '../access/tokens.js'
import { networkOf } from '../http/addresses.js'
import type { Actor, TeamContext } from './context.js'
import { grantable, type Issuer } from './issuer.js'

const COLLECTION = 'logins'
/** No vowels, so no code spells a word, and nothing that looks like a digit. */
const LETTERS = 'BCDFGHJKLMNPQRSTVWXZ'
const CODE = /^[A-Z]{8}$/
const LIFETIME = 10 * 60_000
const MOST_WAITING = 500

interface Login {
  hash: string
  machine: string
  address: string
  scopes: Scope[]
  createdAt: number
  answer?: 'approved' | 'denied'
}

export class Logins {
  readonly #starts = new Attempts('Too many logins have been started from this address. Wait')
  readonly #guesses = new Attempts('Too many wrong codes. Check it')
  readonly #starting = new Semaphore(1)

  constructor(
    private readonly team: TeamContext,
    private readonly issuer: Issuer,
  ) {}

  async start(asked: Pick<Login, 'machine' | 'address' | 'scopes'>): Promise<Omit<StartedLogin, 'url'>> {
    this.#starts.failed(asked.address)
    await this.#starting.run(() => this.#makeRoom(), networkOf(asked.address))
    const token = newSecret()
    const login: Login = { ...asked, hash: hashToken(token), createdAt: Date.now() }
    for (;;) {
      const key = Array.from({ length: 8 }, () => LETTERS[randomInt(LETTERS.length)]).join('')
      if ((await this.team.registry.putIfAbsent(COLLECTION, key, login)).hash === login.hash)
        return { code: shown(key), token, expiresAt: new Date(login.createdAt + LIFETIME).toISOString() }
    }
  }

  /** For the command, which proves itself by its secret. */
  async stateOf(code: string, secret: string): Promise<LoginState> {
    const hash = hashToken(secret)
    const login = await this.#find(keyOf(code))
    if (!login || !sameSecret(login.hash, hash)) return 'expired'
    if (login.answer === 'denied') return 'denied'
    return login.answer && (await this.team.gate.tokens.find(hash)) ? 'approved' : 'waiting'
  }

  /** The command has stopped waiting. A token that was approved in its last moment would be nobody's. */
  async withdraw(code: string, secret: string): Promise<void> {
    if ((await this.stateOf(code, secret)) === 'expired') return
    await this.team.registry.delete(COLLECTION, keyOf(code))
    await this.#revoke(hashToken(secret))
  }

  async describe(actor: Actor, code: string, viewersAddress: string): Promise<LoginRequest> {
    const { machine, address, scopes, createdAt } = await this.#unanswered(actor, code)
    return {
      code: shown(keyOf(code)),
      machine,
      address,
      isSameAddress: networkOf(address) === networkOf(viewersAddress),
      scopes: grantable(actor, scopes),
      tokenExpiresAt: actor.expiresAt === undefined ? undefined : new Date(actor.expiresAt).toISOString(),
      createdAt: new Date(createdAt).toISOString(),
    }
  }

  async approve(actor: Actor, code: string): Promise<TokenRecord> {
    const { hash, machine, scopes: asked } = await this.#unanswered(actor, code)
    const scopes = grantable(actor, asked)
    if (scopes.length === 0)
      throw new Problem('forbidden', `The command asks for ${asked.join(' and ')}, which you do not have.`)
    await this.#answer(code, undefined, 'approved')
    const terms = { scopes, label: `longhaul login on ${machine}` }
    const token = await this.issuer.activate(actor, terms, hash).catch(async (error: unknown) => {
      await this.#answer(code, 'approved', undefined).catch(() => {})
      throw error
    })
    if (await this.#find(keyOf(code))) return token
    // It was withdrawn meanwhile, when there was no token to revoke yet.
    await this.#revoke(hash)
    throw noSuchCode()
  }

  async deny(actor: Actor, code: string): Promise<void> {
    await this.#unanswered(actor, code)
    await this.#answer(code, undefined, 'denied')
  }

  #revoke(hash: string): Promise<void> {
    return this.team.exclusively(undefined, async () => {
      const token = await this.team.gate.tokens.find(hash)
      if (!token) return
      await this.team.checkAdminRemains(token, new Map(), [{ ...token, hash }])
      await this.team.gate.tokens.revoke({ ...token, hash })
    })
  }

  /** Of two who answer at once, one does. */
  async #answer(code: string, from: Login['answer'], to: Login['answer']): Promise<void> {
    let isOurs = false
    await this.team.registry.update<Login>(COLLECTION, keyOf(code), (login) => {
      isOurs = login !== undefined && login.answer === from
      return login && isOurs ? { ...login, answer: to } : undefined
    })
    if (!isOurs) throw noSuchCode()
  }

  /** A user who guessed a colleague's code could have that colleague's command work under their own name. */
  async #unanswered({ user }: Actor, code: string): Promise<Login> {
    this.#guesses.failed('', String(user))
    const login = await this.#find(keyOf(code))
    if (!login || login.answer || hasExpired(login)) throw noSuchCode()
    this.#guesses.forgive('', String(user))
    return login
  }

  async #find(key: string): Promise<Login | undefined> {
    const login = CODE.test(key) ? await readNote<Login>(this.team.registry, COLLECTION, key) : undefined
    return login && (login.answer || !hasExpired(login)) ? login : undefined
  }

  /** When the table is full, the network that has started the most loses its oldest. */
  async #makeRoom(): Promise<void> {
    const { registry } = this.team
    const byNetwork = new Map<string, string[]>()
    const all = [...(await registry.getMany<Login>(COLLECTION))].sort(
      ([, a], [, b]) => a.createdAt - b.createdAt,
    )
    for (const [key, login] of all) {
      const network = networkOf(login.address)
      // The command may not have heard of an answer in the last moment yet.
      if (Date.now() - login.createdAt > LIFETIME + 60_000) await registry.delete(COLLECTION, key)
      else byNetwork.set(network, [...(byNetwork.get(network) ?? []), key])
    }
    const lists = [...byNetwork.values()]
    for (let over = lists.flat().length - MOST_WAITING; over >= 0; over--)
      await registry.delete(COLLECTION, lists.sort((a, b) => b.length - a.length)[0]?.shift() as string)
  }
}

function hasExpired({ createdAt }: Login): boolean {
  return Date.now() - createdAt > LIFETIME
}

function keyOf(code: string): string {
  return code.toUpperCase().replace(/[\s-]/g, '')
}

function shown(key: string): string {
  return `${key.slice(0, 4)}-${key.slice(4)}`
}

function noSuchCode(): Problem {
  return new Problem(
    'not_found',
    'No command is waiting with that code. Check it, or run "longhaul login" again.',
  )
}
