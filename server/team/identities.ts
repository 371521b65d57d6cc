/**
 * From a person at the identity provider to a user. One who is linked to a user signs in as that user, while the rules or an
 * admin allow it. One who is new gets a new user if the rules let them in, and if no user looks like them. Everybody else
 * waits for an admin, who links them to a user or adds one.
 */
import { Problem } from '../../protocol/problems.js'
import type { SignInFailure, WaitingSignIn } from '../../protocol/team.js'
import { isEmail } from '../../protocol/text.js'
import { LIMITS } from '../../protocol/wire.js'
import { OPERATOR } from '../access/gate.js'
import { hashToken, newSecret, type StoredToken } from '../access/tokens.js'
import { isUserName, type LinkedIdentity, type User } from '../access/users.js'
import { DAY } from '../options.js'
import { isSameIssuer, type TeamContext } from './context.js'
import { type Claims, lowerCase, matches } from './rules.js'

/** Each has a user's name, and counts only while that user's own record agrees. */
const LINKED = 'identities'
const WAITING = 'sign-ins'
const MOST_WAITING = 200
const LONGEST_WAIT = 30 * DAY
/** After this, the provider is asked again whether the person still belongs. */
export const SIGN_IN_LENGTH: number = 7 * DAY

interface Waiting extends Omit<Claims, 'groups'> {
  isAllowed: boolean
  isAdmin: boolean
  looksLike?: string
  suggestedUser: string
  at: number
}

type Outcome = { session: StoredToken; isNew: boolean } | { failure: SignInFailure; user?: string }

export function keyOf({ issuer, subject }: Pick<Claims, 'issuer' | 'subject'>): string {
  return hashToken(JSON.stringify([issuer, subject])).slice(0, 32)
}

export function signInIdOf(claims: Pick<Claims, 'issuer' | 'subject'>): string {
  return keyOf(claims).slice(0, 12)
}

export function identityOf(waiting: Omit<Waiting, 'suggestedUser' | 'at'>): LinkedIdentity {
  const { issuer, subject, isAdmin, isAllowed } = waiting
  return {
    issuer,
    subject,
    label: labelOf(waiting),
    isAdmin: isAdmin || undefined,
    isExempt: !isAllowed || undefined,
  }
}

function labelOf({ email, login, subject }: Pick<Claims, 'email' | 'login' | 'subject'>): string {
  return email ?? login ?? subject
}

export class Identities {
  constructor(private readonly team: TeamContext) {}

  signIn({ groups, ...facts }: Claims): Promise<Outcome> {
    const { settings, gate } = this.team
    const isAdmin = matches(settings.oidcAdmin, { ...facts, groups })
    const person = {
      ...facts,
      isAdmin,
      isAllowed: isAdmin || matches(settings.oidcAllow, { ...facts, groups }),
    }
    return this.team.exclusively(undefined, async (): Promise<Outcome> => {
      const linked = await this.#userOf(person)
      if (linked?.user.isDisabled) return { failure: 'disabled', user: linked.name }
      if (linked) {
        const { isExempt } = linked.user.identity as LinkedIdentity
        const isLetIn = person.isAllowed || isExempt
        const user = await gate.users.change(linked.name, {
          identity: { ...identityOf(person), isExempt, wasRefused: isLetIn ? undefined : true },
        })
        const tokens = await gate.tokens.list(linked.name)
        await gate.tokens.narrow(tokens, user)
        if (isLetIn) {
          await this.team.registry.delete(WAITING, keyOf(person))
          return { session: await this.#openSession(linked.name), isNew: false }
        }
        for (const token of tokens) if (token.isSession) await gate.tokens.revoke(token)
      }
      const { looksLike, suggestedUser } = await this.#placeOf(person)
      if (!person.isAllowed || looksLike) {
        await this.#wait({ ...person, looksLike: linked?.name ?? looksLike, suggestedUser, at: Date.now() })
        return { failure: person.isAllowed ? 'needs-link' : 'not-allowed', user: linked?.name }
      }
      await this.#link(person, suggestedUser, () =>
        gate.users.change(suggestedUser, { role: 'member', identity: identityOf(person) }),
      )
      return { session: await this.#openSession(suggestedUser), isNew: true }
    })
  }

  /** The latest first. */
  async list(): Promise<WaitingSignIn[]> {
    return (await this.#allWaiting()).map((waiting) => ({
      id: signInIdOf(waiting),
      name: waiting.name ?? null,
      signsInAs: labelOf(waiting),
      isVerified: waiting.isVerified,
      isAllowed: waiting.isAllowed,
      looksLike: waiting.looksLike ?? null,
      suggestedUser: waiting.suggestedUser,
      at: new Date(waiting.at).toISOString(),
    }))
  }

  async waiting(id: string): Promise<Waiting> {
    const found = (await this.#allWaiting()).find((waiting) => signInIdOf(waiting) === id)
    if (found) return found
    throw new Problem('not_found', 'No such sign-in is waiting. Have the person sign in again.')
  }

  async dismiss(id: string): Promise<void> {
    await this.team.registry.delete(WAITING, keyOf(await this.waiting(id)))
  }

  /** `save` writes the identity into the user's record. */
  async link(id: string, name: string, save: () => Promise<unknown>): Promise<void> {
    const waiting = await this.waiting(id)
    const other = (await this.#userOf(waiting))?.name
    if (other !== undefined && other !== name)
      throw new Problem(
        'name_taken',
        `That person is linked to ${other} already. Let them in as that user, or unlink it first.`,
      )
    await this.#link(waiting, name, save)
  }

  /** Puts a sign-in that was taken from `user` among those that wait, so that it can be given to another at once. */
  release(user: string, { issuer, subject, label, isExempt, wasRefused }: LinkedIdentity): Promise<void> {
    const isAllowed = !isExempt && !wasRefused
    const suggestedUser = `user-${signInIdOf({ issuer, subject })}`
    return this.#wait({
      issuer,
      subject,
      login: label,
      isVerified: false,
      isAllowed,
      isAdmin: false,
      looksLike: user,
      suggestedUser,
      at: Date.now(),
    })
  }

  async #link(person: Omit<Claims, 'groups'>, name: string, save: () => Promise<unknown>): Promise<void> {
    const { registry, gate } = this.team
    await registry.put(LINKED, keyOf(person), name)
    await save()
    await registry.delete(WAITING, keyOf(person))
    const profile = await gate.profiles.of(name)
    const email = person.isVerified && isEmail(person.email ?? '') ? person.email : undefined
    await gate.profiles.change(name, { name: profile.name ?? person.name, email: profile.email ?? email })
  }

  async #userOf(
    person: Pick<Claims, 'issuer' | 'subject'>,
  ): Promise<{ name: string; user: User } | undefined> {
    const name = await this.team.registry.get<string>(LINKED, keyOf(person))
    const user = await this.team.gate.users.get(name ?? null)
    return name && user?.identity && keyOf(user.identity) === keyOf(person) ? { name, user } : undefined
  }

  /** A free name for a newcomer, and the user without a sign-in whom they may be. */
  async #placeOf(person: Omit<Claims, 'groups'>): Promise<Pick<Waiting, 'looksLike' | 'suggestedUser'>> {
    const { gate, store, settings } = this.team
    const fold = (text: string): string => text.normalize().toLowerCase()
    const users = await gate.users.all()
    // After a move to another provider everybody is new to it, and a disabled person must not come back that way.
    const unlinked = [...users].filter(
      ([, { identity, isDisabled }]) => isDisabled || !isSameIssuer(identity?.issuer, person.issuer),
    )
    const profiles = await gate.profiles.ofMany(unlinked.map(([name]) => name))
    const { email, login, isVerified } = person
    const own = [email, email?.split('@')[0], login, person.name].flatMap((text) => (text ? fold(text) : []))
    const [looksLike] =
      unlinked.find(([name, { identity }], index) =>
        [name, identity?.label, profiles[index]?.email, profiles[index]?.name].some(
          (text) => text && own.includes(fold(text)),
        ),
      ) ?? []
    // A name can carry rights and files without being a user's: through `publishTo`, or from a host app.
    const reserved = [
      OPERATOR,
      ...users.keys(),
      ...(Array.isArray(settings.publishTo) ? settings.publishTo : []),
    ]
    const taken = new Set(reserved.map(fold))
    const vouched = isVerified && email ? lowerCase(email).normalize() : undefined
    if (vouched && ![...users.keys()].some((name) => fold(name) === fold(vouched)))
      taken.delete(fold(vouched))
    // Only an address that is vouched for may look like one.
    const wanted =
      vouched ??
      lowerCase(login ?? email ?? '')
        .normalize()
        .split('@')[0]
    const stem = wanted && isUserName(`${wanted}-${signInIdOf(person)}`) ? wanted : 'user'
    const isFree =
      stem !== 'user' && !taken.has(fold(stem)) && !(await store?.usage({ owner: stem }))?.records
    return { looksLike, suggestedUser: isFree ? stem : `${stem}-${signInIdOf(person)}` }
  }

  async #openSession(user: string): Promise<StoredToken> {
    const { tokens } = this.team.gate
    const earlier = (await tokens.list(user)).filter(({ isSession }) => isSession)
    for (const oldest of earlier.slice(0, 1 - LIMITS.sessions)) await tokens.revoke(oldest)
    const createdAt = Date.now()
    const hash = hashToken(newSecret())
    const session: StoredToken = {
      hash,
      user,
      scopes: [],
      isSession: true,
      createdAt,
      expiresAt: createdAt + SIGN_IN_LENGTH,
    }
    await tokens.add(session)
    return session
  }

  /** Strangers with an account at the provider cannot push out those whom the rules let in. */
  async #wait(waiting: Waiting): Promise<void> {
    const { registry } = this.team
    await registry.put(WAITING, keyOf(waiting), waiting)
    const all = (await this.#allWaiting()).sort((a, b) => Number(b.isAllowed) - Number(a.isAllowed))
    for (const last of all.slice(MOST_WAITING)) await registry.delete(WAITING, keyOf(last))
  }

  async #allWaiting(): Promise<Waiting[]> {
    const { registry } = this.team
    const all: Waiting[] = []
    for (const [key, waiting] of await registry.getMany<Waiting>(WAITING))
      if (Date.now() - waiting.at < LONGEST_WAIT) all.push(waiting)
      else await registry.delete(WAITING, key)
    return all.sort((a, b) => b.at - a.at)
  }
}
