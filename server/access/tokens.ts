import { createHash, randomBytes } from 'node:crypto'
import type { Scope } from '../../protocol/record.js'
import type { Registry } from '../../storage/store.js'

interface Token {
  user: string
  scopes: Scope[]
  createdAt: number
}

interface User {
  quota?: number
}

/** Tokens are long and random, so a fast hash is enough to keep them out of storage. */
export function hashToken(secret: string): string {
  return createHash('sha256').update(secret).digest('hex')
}

/** Named users and their tokens. Every question goes to the registry, so a change needs no restart. */
export class Tokens {
  readonly #registry: Registry
  #hasUsers = false
  #looking: Promise<boolean> | undefined

  constructor(registry: Registry) {
    this.#registry = registry
  }

  /** Returns the secret, which cannot be recovered later. A `quota` of 0 returns the user to the default. */
  async create(user: string, scopes: Scope[], quota?: number): Promise<string> {
    const known = await this.#registry.get<User>('users', user)
    await this.#registry.put('users', user, { quota: (quota ?? known?.quota) || undefined } satisfies User)
    const secret = `lh_${randomBytes(32).toString('base64url')}`
    await this.#registry.put('tokens', hashToken(secret), {
      user,
      scopes,
      createdAt: Date.now(),
    } satisfies Token)
    return secret
  }

  find(hash: string): Promise<Token | undefined> {
    return this.#registry.get<Token>('tokens', hash)
  }

  async list(): Promise<(Token & { hash: string })[]> {
    const tokens: (Token & { hash: string })[] = []
    for (const hash of await this.#registry.keys('tokens')) {
      const token = await this.find(hash)
      if (token) tokens.push({ ...token, hash })
    }
    return tokens.sort((a, b) => a.user.localeCompare(b.user) || a.createdAt - b.createdAt)
  }

  revoke(hash: string): Promise<void> {
    return this.#registry.delete('tokens', hash)
  }

  async quotaOf(user: string): Promise<number | undefined> {
    return isUserName(user) ? (await this.#registry.get<User>('users', user))?.quota : undefined
  }

  /** Users outlive their tokens, so revoking the last token does not open the server. */
  hasUsers(): boolean | Promise<boolean> {
    if (this.#hasUsers) return true
    this.#looking ??= this.#registry
      .keys('users')
      .then((users) => {
        this.#hasUsers = users.length > 0
        return this.#hasUsers
      })
      .finally(() => {
        this.#looking = undefined
      })
    return this.#looking
  }
}

export function isUserName(name: string): boolean {
  return /^[\p{L}\p{N}][\p{L}\p{M}\p{N}._@+-]*$/u.test(name) && encodeURIComponent(name).length <= 200
}
