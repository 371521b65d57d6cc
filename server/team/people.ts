/** What an admin sees of the users, and changes. */
import { Problem } from '../../protocol/problems.js'
import type { PersonChanges, PersonRecord } from '../../protocol/team.js'
import { quoted } from '../../protocol/text.js'
import { OPERATOR } from '../access/gate.js'
import { type StoredToken, scopesOf } from '../access/tokens.js'
import { isAppointedAdmin, type User } from '../access/users.js'
import { type Actor, type TeamContext, userNameOf } from './context.js'
import { type Identities, identityOf } from './identities.js'
import type { Issuer } from './issuer.js'

export class People {
  constructor(
    private readonly team: TeamContext,
    private readonly issuer: Issuer,
    private readonly identities: Identities,
  ) {}

  /** By name: all, or one. */
  async list(only?: string): Promise<PersonRecord[]> {
    const { gate, store, settings } = this.team
    const users = await gate.users.all(only === undefined ? undefined : [only])
    const names = [...users.keys()].sort(new Intl.Collator('en').compare)
    const [tokens, profiles, uses, used] = await Promise.all([
      gate.tokens.list(only),
      gate.profiles.ofMany(names),
      gate.lastUses.of(names),
      store?.usageOfMany(names),
    ])
    const tokensOf = new Map(names.map((name): [string, StoredToken[]] => [name, []]))
    for (const token of tokens) tokensOf.get(token.user)?.push(token)
    return names.map((name, index) => {
      const user = users.get(name) as User
      const own = tokensOf.get(name) as StoredToken[]
      const [latest] = uses[index] ?? []
      return {
        user: name,
        name: profiles[index]?.name ?? null,
        email: profiles[index]?.email ?? null,
        admin: isAppointedAdmin(user) || holdsAdminToken(user, own),
        adminByRule: user.identity?.isAdmin,
        disabled: user.isDisabled === true,
        quota: user.quota ?? settings.userQuota ?? null,
        hasOwnQuota: user.quota !== undefined,
        used: used?.[index] ?? null,
        tokens: own.filter(({ isSession }) => !isSession).length,
        lastSeenAt: latest ? new Date(latest.at).toISOString() : null,
        signsInAs: user.identity?.label ?? null,
      }
    })
  }

  add(actor: Actor, user: string, changes: PersonChanges): Promise<PersonRecord> {
    return this.#save(actor, userNameOf(user), changes, 'new')
  }

  change(actor: Actor, user: string, changes: PersonChanges): Promise<PersonRecord> {
    return this.#save(actor, userNameOf(user), changes, 'known')
  }

  /** Adds them, or changes them. */
  put(actor: Actor, user: string, changes: PersonChanges): Promise<PersonRecord> {
    return this.#save(actor, userNameOf(user), changes)
  }

  async #save(
    actor: Actor,
    name: string,
    changes: PersonChanges,
    must?: 'new' | 'known',
  ): Promise<PersonRecord> {
    const { gate, settings } = this.team
    if (changes.disabled && name === OPERATOR && settings.token)
      throw new Problem('forbidden', 'That is the user of the token that the server is started with.')
    await this.team.exclusively(actor, async () => {
      const before = await gate.users.get(name)
      if (must === 'new' && before)
        throw new Problem(
          'name_taken',
          `There is a user ${quoted(name)} already. Change them, or choose another name.`,
        )
      if (must === 'known' && !before) throw new Problem('not_found', `There is no user ${quoted(name)}.`)
      const tokens = await gate.tokens.list(name)
      const after = await this.#changed(before, tokens, changes)
      // Tokens that a crash left behind as they were disabled must not come back with them.
      const ended = tokens.filter(
        ({ isSession }) =>
          after.isDisabled || before?.isDisabled || (isSession && changes.signIn !== undefined),
      )
      if (before) await this.team.checkAdminRemains(actor, new Map([[name, after]]), ended)
      if ((changes.name ?? changes.email) !== undefined)
        await gate.profiles.change(name, { name: changes.name, email: changes.email })
      if (before?.isDisabled && !after.isDisabled) await this.#end(name, ended, true)
      const save = (): Promise<unknown> => gate.users.change(name, after)
      await (changes.signIn ? this.identities.link(changes.signIn, name, save) : save())
      if (changes.signIn === null && before?.identity) await this.identities.release(name, before.identity)
      gate.revocations.recheckAll()
      await gate.tokens.narrow(tokens, after)
      await this.#end(name, ended, false)
    })
    // Their links have stopped already, and there may be thousands to clear away.
    if (changes.disabled) await this.issuer.revokeLinks(name)
    return (await this.list(name))[0] as PersonRecord
  }

  async #end(name: string, tokens: StoredToken[], withLinks: boolean): Promise<void> {
    for (const token of tokens) await this.team.gate.tokens.revoke(token)
    if (withLinks) await this.issuer.revokeLinks(name)
  }

  async #changed(before: User | undefined, tokens: StoredToken[], changes: PersonChanges): Promise<User> {
    const { quota, admin, disabled, signIn } = changes
    const user = { ...before }
    if (quota !== undefined) user.quota = quota || undefined
    if (disabled !== undefined) user.isDisabled = disabled || undefined
    if (signIn === null) user.identity = undefined
    if (signIn) {
      user.identity = identityOf(await this.identities.waiting(signIn))
      // A session has no scopes of its own, so what their tokens implied becomes their role.
      user.role ??= holdsAdminToken(user, tokens) ? 'admin' : 'member'
    }
    // If the operator's rule still holds for them, their next sign-in brings this back.
    if (admin === false && user.identity) user.identity = { ...user.identity, isAdmin: undefined }
    if (admin !== undefined) user.role = admin ? 'admin' : 'member'
    return user
  }
}

function holdsAdminToken(user: User, tokens: StoredToken[]): boolean {
  return tokens.some((token) => scopesOf(token, user).includes('admin'))
}
