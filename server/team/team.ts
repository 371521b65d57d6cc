import { Problem } from '../../protocol/problems.js'
import type { NewToken, PersonChanges, TokenTerms } from '../../protocol/team.js'
import type { Registry, Store } from '../../storage/store.js'
import { Gate } from '../access/gate.js'
import type { Settings } from '../options.js'
import { type Actor, TeamContext } from './context.js'
import { Identities } from './identities.js'
import { Issuer } from './issuer.js'
import { Logins } from './logins.js'
import { People } from './people.js'

export { SHELL } from './context.js'

/** Who may use the server, and with what. */
export class Team {
  readonly tokens: Issuer
  readonly people: People
  readonly identities: Identities
  readonly logins: Logins

  /** A command that works beside the server has only the registry. */
  constructor(settings: Settings, registry: Registry, server?: { gate: Gate; store: Store }) {
    const gate = server?.gate ?? new Gate(settings, registry, false)
    const context = new TeamContext(settings, registry, gate, server?.store)
    this.tokens = new Issuer(context)
    this.identities = new Identities(context)
    this.people = new People(context, this.tokens, this.identities)
    this.logins = new Logins(context, this.tokens)
  }

  /** An admin can describe the token's user in the same step. */
  async createToken(
    actor: Actor,
    { name, email, quota, ...terms }: TokenTerms & Pick<PersonChanges, 'name' | 'email' | 'quota'>,
  ): Promise<NewToken> {
    const { user } = this.tokens.draft(actor, terms)
    if ((name ?? email ?? quota) !== undefined) {
      if (!actor.scopes.includes('admin'))
        throw new Problem('forbidden', 'Only an admin gives a quota, a name or an address with a token.')
      await this.people.put(actor, user, { name, email, quota })
    }
    return this.tokens.create(actor, terms)
  }
}
