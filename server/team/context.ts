/** What the parts of this folder have in common. They serve the routes, and the `token` commands that work beside a server. */
import { randomUUID } from 'node:crypto'
import { pause, Semaphore } from '../../platform/concurrency.js'
import { Problem } from '../../protocol/problems.js'
import { quoted } from '../../protocol/text.js'
import type { Registry, Store } from '../../storage/store.js'
import type { Caller } from '../access/caller.js'
import { type Gate, INVALID_TOKEN } from '../access/gate.js'
import { type StoredToken, scopesOf } from '../access/tokens.js'
import { isAppointedAdmin, isUserName, type User } from '../access/users.js'
import { DAY, type Settings } from '../options.js'

/** A node that dies while it makes a change holds up the others for this long. */
const LEASE = 15_000
/** Where every admin's token expires, one of them must last at least this long. */
const TIME_TO_RENEW = 30 * DAY

export type Actor = Pick<Caller, 'user' | 'scopes' | 'tokenHash' | 'expiresAt'>

/** Whoever can open the storage. They can always get back in, so no rule protects them from themselves. */
export const SHELL: Actor = { user: null, scopes: ['admin'] }

export class TeamContext {
  readonly #oneAtATime = new Semaphore(1)

  constructor(
    readonly settings: Settings,
    readonly registry: Registry,
    readonly gate: Gate,
    /** Undefined beside the server, which has the store to itself. */
    readonly store?: Store,
  ) {}

  /** Runs a change with no other between, on any node. No `actor` means a sign-in. Actors take turns. */
  exclusively<T>(actor: Actor | undefined, work: () => Promise<T>): Promise<T> {
    const checked = async (): Promise<T> => {
      // A request can take any time to arrive, and its sender may have been disabled meanwhile.
      if (actor?.tokenHash && !(await this.gate.stillAllows(actor.tokenHash, actor.scopes)))
        throw new Problem('unauthenticated', INVALID_TOKEN)
      return work()
    }
    return this.#oneAtATime.run(
      () => (this.store?.isShared ? this.#withLease(checked) : checked()),
      actor?.user ?? '',
    )
  }

  /** Throws if the server would have no admin left, once the users are `changed` and the tokens `revoked`. */
  async checkAdminRemains(actor: Actor, changed: Map<string, User>, revoked: StoredToken[]): Promise<void> {
    if (actor === SHELL || this.settings.token) return
    const [users, tokens] = await Promise.all([this.gate.users.all(), this.gate.tokens.list()])
    const gone = new Set(revoked.map(({ hash }) => hash))
    const before = this.#adminsLastUntil(users, tokens)
    const after = this.#adminsLastUntil(
      new Map([...users, ...changed]),
      tokens.filter(({ hash }) => !gone.has(hash)),
    )
    // An admin whose only token expires is locked out too, only later.
    if (after >= before || (Number.isFinite(before) && after > Date.now() + TIME_TO_RENEW)) return
    throw new Problem(
      'last_admin',
      'That would leave the server without an admin who can sign in for good. Make another admin first, or an admin\'s token that does not expire, which "longhaul token create" on the server can.',
    )
  }

  #adminsLastUntil(users: Map<string, User>, tokens: StoredToken[]): number {
    const { oidcIssuer } = this.settings
    for (const user of users.values())
      if (
        !user.isDisabled &&
        isAppointedAdmin(user) &&
        !user.identity?.wasRefused &&
        isSameIssuer(user.identity?.issuer, oidcIssuer)
      )
        return Number.POSITIVE_INFINITY
    return tokens.reduce((latest, token) => {
      const user = users.get(token.user)
      const counts = !user?.isDisabled && !token.isSession && scopesOf(token, user).includes('admin')
      return counts ? Math.max(latest, token.expiresAt ?? Number.POSITIVE_INFINITY) : latest
    }, 0)
  }

  async #withLease<T>(work: () => Promise<T>): Promise<T> {
    type Lease = { holder: string; until: number }
    const holder = randomUUID()
    const change = (next: (lease?: Lease) => Lease | undefined): Promise<Lease | undefined> =>
      this.registry.update<Lease>('locks', 'team', next)
    // A lease from a clock that is far ahead must not last for ever.
    const isFree = (lease?: Lease): boolean =>
      !lease || lease.until < Date.now() || lease.until > Date.now() + 4 * LEASE
    while (
      (await change((lease) => (isFree(lease) ? { holder, until: Date.now() + LEASE } : undefined)))
        ?.holder !== holder
    )
      await pause(20)
    try {
      return await work()
    } finally {
      await change((lease) => (lease?.holder === holder ? { holder, until: 0 } : undefined)).catch(() => {})
    }
  }
}

export function isSameIssuer(a: string | undefined, b: string | undefined): boolean {
  return a !== undefined && b !== undefined && new URL(a).href === new URL(b).href
}

export function userNameOf(given: string): string {
  const name = given.normalize()
  if (isUserName(name)) return name
  throw new Problem(
    'bad_request',
    `A user's name is letters, digits and . _ @ + -, not ${quoted(name.slice(0, 200))}.`,
  )
}
