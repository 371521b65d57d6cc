/** Making, listing and revoking tokens. A token never makes one that can do more, or lasts longer, than itself. */
import { Problem } from '../../protocol/problems.js'
import type { Scope } from '../../protocol/record.js'
import { covers, type NewToken, type TokenRecord, type TokenTerms } from '../../protocol/team.js'
import { quoted } from '../../protocol/text.js'
import { LIMITS } from '../../protocol/wire.js'
import type { Uses } from '../access/last-uses.js'
import { hashToken, newSecret, type StoredToken, scopesOf, tokenIdOf } from '../access/tokens.js'
import { mayBeAdmin, type User } from '../access/users.js'
import { type Actor, SHELL, type TeamContext, userNameOf } from './context.js'

export const USUAL_SCOPES: readonly Scope[] = ['read', 'write']

/** Those of `wanted` that the actor can hand on. */
export function grantable({ scopes }: Actor, wanted: readonly Scope[]): Scope[] {
  return wanted.filter((scope) => covers(scopes, [scope]))
}

export class Issuer {
  constructor(private readonly team: TeamContext) {}

  async create(actor: Actor, terms: TokenTerms): Promise<NewToken> {
    const token = newSecret()
    return { ...(await this.activate(actor, terms, hashToken(token))), token }
  }

  /** Throws unless the actor may make such a token, and returns it without its hash. */
  draft(
    actor: Actor,
    { user: named, scopes: wanted, label, expiresIn }: TokenTerms,
  ): Omit<StoredToken, 'hash'> {
    const user = userNameOf(whose(actor, named))
    const scopes = wanted ?? grantable(actor, USUAL_SCOPES)
    if (!covers(actor.scopes, scopes))
      throw new Problem('forbidden', `A token can hand on only its own scopes: ${actor.scopes.join(', ')}.`)
    const createdAt = Date.now()
    const expiresAt = expiresIn === undefined ? actor.expiresAt : createdAt + Math.ceil(expiresIn)
    if (actor.expiresAt !== undefined && (expiresAt as number) > actor.expiresAt)
      throw new Problem(
        'forbidden',
        `Your token ends at ${new Date(actor.expiresAt).toISOString()}, and cannot make one that lasts longer.`,
      )
    const madeBy = actor.user === null || actor.user === user ? undefined : actor.user
    return { user, scopes, createdAt, label: label || undefined, expiresAt, madeBy }
  }

  /** Makes the secret with this hash a token. */
  activate(actor: Actor, terms: TokenTerms, hash: string): Promise<TokenRecord> {
    const { users, tokens } = this.team.gate
    const token = { ...this.draft(actor, terms), hash }
    return this.team.exclusively(actor, async () => {
      const known = await users.get(token.user)
      if (known?.isDisabled)
        throw new Problem('forbidden', `${quoted(token.user)} is disabled. Enable them first.`)
      if (
        actor !== SHELL &&
        (await tokens.list(token.user)).filter(({ isSession }) => !isSession).length >= LIMITS.tokens
      )
        throw new Problem(
          'too_large',
          `One user can have ${LIMITS.tokens} tokens. Revoke some that are no longer used.`,
        )
      const isPromoted = token.scopes.includes('admin') && !mayBeAdmin(known)
      // Their sessions follow their role, which would then outlast this token.
      if (isPromoted && known?.identity)
        throw new Problem(
          'forbidden',
          `${quoted(token.user)} signs in through the identity provider, and is no admin. Make them one first.`,
        )
      const user = known && !isPromoted ? known : await users.change(token.user, { role: undefined })
      await tokens.add(token)
      return recordOf(actor, token, user, [])
    })
  }

  /** With `all`, everybody's whose the actor may see. */
  async list(actor: Actor, { user, all }: { user?: string; all?: boolean }): Promise<TokenRecord[]> {
    const { gate } = this.team
    const isOfAll = all && user === undefined && actor.scopes.includes('admin')
    const tokens = await gate.tokens.list(isOfAll ? undefined : whose(actor, user))
    const names = [...new Set(tokens.map((token) => token.user))]
    const [users, uses] = await Promise.all([gate.users.all(names), gate.lastUses.of(names)])
    const usesOf = new Map(names.map((name, index) => [name, uses[index] as Uses]))
    return tokens.map((token) =>
      recordOf(actor, token, users.get(token.user), usesOf.get(token.user) as Uses),
    )
  }

  /** Those of the user's tokens whose ids start with `id`. Returns how many there were. */
  revoke(actor: Actor, user: string | undefined, id: string): Promise<number> {
    const { tokens, revocations } = this.team.gate
    const name = whose(actor, user)
    return this.team.exclusively(actor, async () => {
      const chosen = (await tokens.list(name)).filter(({ hash }) => hash.startsWith(id))
      const known = await this.team.gate.users.get(name)
      const scopes = chosen.flatMap((token) => scopesOf(token, known))
      if (!covers(actor.scopes, scopes))
        throw new Problem('forbidden', 'A token cannot revoke one that has more scopes than itself.')
      if (scopes.includes('admin')) await this.team.checkAdminRemains(actor, new Map(), chosen)
      for (const token of chosen) await tokens.revoke(token)
      revocations.recheckAll()
      return chosen.length
    })
  }

  /** All of the user's tokens, sessions and links. */
  async revokeAll(actor: Actor, user: string): Promise<{ tokens: number; links: number }> {
    const name = whose(actor, user)
    if (!covers(actor.scopes, USUAL_SCOPES))
      throw new Problem('forbidden', 'Ending all links needs the scopes "read" and "write".')
    return { tokens: await this.revoke(actor, name, ''), links: await this.revokeLinks(name) }
  }

  async revokeLinks(user: string): Promise<number> {
    const { links, revocations } = this.team.gate
    const own = await links.list(user)
    for (const { id } of own) {
      await links.revoke(id)
      revocations.tell(id)
    }
    return own.length
  }
}

function whose(actor: Actor, named: string | undefined): string {
  const user = named?.normalize() ?? actor.user ?? ''
  if (user !== actor.user && !actor.scopes.includes('admin'))
    throw new Problem(
      'forbidden',
      `Only an admin can do this for another user. You are ${quoted(actor.user ?? '')}.`,
    )
  return user
}

function recordOf(actor: Actor, token: StoredToken, user: User | undefined, uses: Uses): TokenRecord {
  const { hash, createdAt, label, expiresAt, madeBy, isSession } = token
  const use = uses.find(({ id }) => id === tokenIdOf(hash))
  return {
    id: tokenIdOf(hash),
    user: token.user,
    scopes: scopesOf(token, user),
    quota: user?.quota ?? null,
    createdAt: new Date(createdAt).toISOString(),
    label,
    expiresAt: expiresAt === undefined ? undefined : new Date(expiresAt).toISOString(),
    lastUsedAt: use && new Date(use.at).toISOString(),
    lastUsedFrom: use?.address,
    madeBy,
    isSession,
    isCurrent: hash === actor.tokenHash || undefined,
  }
}
