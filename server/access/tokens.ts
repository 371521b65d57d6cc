import { createHash, randomBytes } from 'node:crypto'
import type { Scope } from '../../protocol/record.js'
import type { Registry } from '../../storage/store.js'
import { isAppointedAdmin, mayBeAdmin, type User } from './users.js'

/** Tokens that expire are kept apart, where a release that would let them work for ever finds none. */
const COLLECTIONS = ['tokens', 'expiring-tokens'] as const
const ID_LENGTH = 8

export interface Token {
  user: string
  scopes: Scope[]
  createdAt: number
  label?: string
  expiresAt?: number
  /** Another user, who made it as an admin. */
  madeBy?: string
  /** It stands behind the cookie of a sign-in through the identity provider. Nobody has its secret. */
  isSession?: true
}

export type StoredToken = Token & { hash: string }

/** Tokens are long and random, so a fast hash is enough to keep them out of storage. */
export function hashToken(secret: string): string {
  return createHash('sha256').update(secret).digest('hex')
}

export function newSecret(): string {
  return `lh_${randomBytes(32).toString('base64url')}`
}

/** A token is listed and logged under the start of its hash. */
export function tokenIdOf(hash: string): string {
  return hash.slice(0, ID_LENGTH)
}

/** What the token allows now. A session follows its user's role, and a token never has more than that. */
export function scopesOf({ scopes, isSession }: Token, user: User | undefined): Scope[] {
  if (isSession) return isAppointedAdmin(user) ? ['read', 'write', 'admin'] : ['read', 'write']
  return scopes.includes('admin') && !mayBeAdmin(user) ? ['read', 'write'] : scopes
}

/** Stored tokens, by their hashes. Every question goes to the registry, so a change needs no restart. */
export class Tokens {
  constructor(private readonly registry: Registry) {}

  add({ hash, ...token }: StoredToken): Promise<void> {
    return this.registry.put(collectionOf(token), hash, token)
  }

  async find(hash: string): Promise<Token | undefined> {
    for (const collection of COLLECTIONS) {
      const token = await this.registry.get<Token>(collection, hash)
      if (token) return isLive(token) ? token : undefined
    }
    return undefined
  }

  /** By user, oldest first. No `user` means everyone's. Expired ones are cleared away on the way. */
  async list(user?: string): Promise<StoredToken[]> {
    const tokens: StoredToken[] = []
    for (const collection of COLLECTIONS)
      for (const [hash, token] of await this.registry.getMany<Token>(collection))
        if (!isLive(token)) await this.revoke({ ...token, hash })
        else if (token.user === (user ?? token.user)) tokens.push({ ...token, hash })
    return tokens.sort((a, b) => a.user.localeCompare(b.user) || a.createdAt - b.createdAt)
  }

  /** Takes the scope `admin` from these for good, if their user may no longer have it. A revoked one does not come back. */
  async narrow(tokens: StoredToken[], user: User): Promise<void> {
    for (const { hash, ...token } of mayBeAdmin(user) ? [] : tokens)
      if (token.scopes.includes('admin'))
        await this.registry.replace(collectionOf(token), hash, { ...token, scopes: scopesOf(token, user) })
  }

  revoke(token: StoredToken): Promise<void> {
    return this.registry.delete(collectionOf(token), token.hash)
  }
}

function collectionOf({ expiresAt }: Token): string {
  return COLLECTIONS[expiresAt === undefined ? 0 : 1]
}

function isLive({ expiresAt }: Token): boolean {
  return expiresAt === undefined || expiresAt > Date.now()
}
