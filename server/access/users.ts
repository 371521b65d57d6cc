import type { Registry } from '../../storage/store.js'

const COLLECTION = 'users'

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
  readonly #registry: Registry
  #hasAny = false
  #looking: Promise<boolean> | undefined

  constructor(registry: Registry) {
    this.#registry = registry
  }

  async get(name: string | null): Promise<User | undefined> {
    return name !== null && isUserName(name) ? this.#registry.get<User>(COLLECTION, name) : undefined
  }

  all(names?: string[]): Promise<Map<string, User>> {
    return this.#registry.getMany<User>(COLLECTION, names)
  }

  /** Adds the user if need be. */
  async change(name: string, changes: User): Promise<User> {
    return (await this.#registry.update<User>(COLLECTION, name, (user) => ({ ...user, ...changes }))) as User
  }

  /** Users outlive their tokens, so revoking the last token does not open the server. */
  hasAny(): boolean | Promise<boolean> {
    if (this.#hasAny) return true
    this.#looking ??= this.#registry
      .keys(COLLECTION)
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
