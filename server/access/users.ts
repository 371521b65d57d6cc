import type { Registry } from '../../storage/store.js'

const USERS = 'users'
/** All but the quota. A release from before roles writes a user's record anew with each token, and would drop it. */
const ROLES = 'roles'

/** Who a user is at the identity provider. */
export interface LinkedIdentity {
  issuer: string
  subject: string
  /** For admins to read. It decides nothing. */
  label: string
  /** At their last sign-in, the operator's rules made them an admin. */
  isAdmin?: true
  /** An admin has let them in although the rules do not. */
  isExempt?: true
  /** The rules kept them out at their last try. */
  wasRefused?: true
}

export interface User {
  quota?: number
  /** Without one, they are an admin if they hold a token with that scope. */
  role?: 'admin' | 'member'
  isDisabled?: true
  identity?: LinkedIdentity
}

export function isUserName(name: string): boolean {
  return /^[\p{L}\p{N}][\p{L}\p{M}\p{N}._@+-]*$/u.test(name) && encodeURIComponent(name).length <= 200
}

export function isAppointedAdmin(user: User | undefined): boolean {
  return user?.role === 'admin' || user?.identity?.isAdmin === true
}

/** Whether the scope `admin` holds on this user's tokens. */
export function mayBeAdmin(user: User | undefined): boolean {
  return user?.role !== 'member' || isAppointedAdmin(user)
}

/** Named users. Every question goes to the registry, so a change needs no restart. */
export class Users {
  #hasAny = false
  #looking: Promise<boolean> | undefined

  constructor(private readonly registry: Registry) {}

  async get(name: string | null): Promise<User | undefined> {
    if (name === null || !isUserName(name)) return undefined
    return (await this.all([name])).get(name)
  }

  /** All that decides whether they are let in, in one read. */
  async roleOf(name: string | null): Promise<Omit<User, 'quota'> | undefined> {
    return name !== null && isUserName(name) ? this.registry.get<User>(ROLES, name) : undefined
  }

  async quotaOf(name: string): Promise<number | undefined> {
    return isUserName(name) ? (await this.registry.get<User>(USERS, name))?.quota : undefined
  }

  async all(names?: string[]): Promise<Map<string, User>> {
    const registry = this.registry
    const [users, roles] = await Promise.all([
      registry.getMany<User>(USERS, names),
      registry.getMany<User>(ROLES, names),
    ])
    return new Map([...users].map(([name, user]) => [name, { ...user, ...roles.get(name) }]))
  }

  /** Adds the user if need be. */
  async change(name: string, changes: User): Promise<User> {
    const { quota, ...role } = changes
    const isNews = (before: User | undefined): boolean =>
      !before || ('quota' in changes && quota !== before.quota)
    const user = await this.registry.update<User>(USERS, name, (before) =>
      isNews(before) ? { quota } : undefined,
    )
    const merged = (before: User = {}): User | undefined =>
      JSON.stringify({ ...before, ...role }) === JSON.stringify(before) ? undefined : { ...before, ...role }
    return { ...user, ...(await this.registry.update<User>(ROLES, name, merged)) }
  }

  /** Users outlive their tokens, so revoking the last token does not open the server. */
  hasAny(): boolean | Promise<boolean> {
    if (this.#hasAny) return true
    this.#looking ??= this.registry
      .keys(USERS)
      .then((names) => {
        this.#hasAny = names.length > 0
        return this.#hasAny
      })
      .finally(() => {
        this.#looking = undefined
      })
    return this.#looking
  }
}
