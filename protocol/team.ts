/** What the `/api/access` routes take and answer with. */
import type { Scope } from './record.js'

export const SCOPES: readonly Scope[] = ['read', 'write', 'admin']

/** Whether a holder of `held` may do all that `wanted` allows. */
export function covers(held: readonly Scope[], wanted: readonly Scope[]): boolean {
  return held.includes('admin') || wanted.every((scope) => held.includes(scope))
}

export interface TokenRecord {
  id: string
  user: string
  scopes: Scope[]
  /** Its user's own quota. */
  quota: number | null
  createdAt: string
  label?: string
  expiresAt?: string
  /** It can be a minute behind. */
  lastUsedAt?: string
  lastUsedFrom?: string
  /** Another user, who made it as an admin. */
  madeBy?: string
  /** It is a browser that has signed in through the identity provider. */
  isSession?: true
  /** It is the one that this request came with. */
  isCurrent?: true
}

export interface NewToken extends TokenRecord {
  /** The secret. It cannot be shown again. */
  token: string
}

export interface TokenTerms {
  /** Default: the caller. Only an admin names another, who is added if need be. */
  user?: string
  /** Default `read` and `write`, as far as the caller has them. */
  scopes?: Scope[]
  label?: string
  /** In milliseconds for the library, and in seconds on the wire. Default: as long as the caller's own token lasts. */
  expiresIn?: number
}

/** What is left out stays as it is. */
export interface PersonChanges {
  name?: string
  email?: string
  /** In bytes; 0 goes back to the server's quota for each user. */
  quota?: number
  admin?: boolean
  /** Disabling ends the person's tokens, sessions and links for good, and keeps their files. */
  disabled?: boolean
  /** The id of a waiting sign-in, which is this person's from now on. Null unlinks them from the identity provider. */
  signIn?: string | null
}

export interface PersonRecord {
  user: string
  name: string | null
  email: string | null
  admin: boolean
  /** The operator's rule for the identity provider makes them an admin. */
  adminByRule?: true
  disabled: boolean
  /** The one that holds for them. */
  quota: number | null
  hasOwnQuota: boolean
  /** In bytes. Null from a command that works beside the server. */
  used: number | null
  tokens: number
  lastSeenAt: string | null
  /** What the identity provider calls them, if they sign in through it. */
  signsInAs: string | null
}

/** Somebody whom the identity provider knows, and who waits for an admin. */
export interface WaitingSignIn {
  id: string
  name: string | null
  /** Their address, or failing that their login at the provider. */
  signsInAs: string
  /** The provider vouches for that address. */
  isVerified: boolean
  /** The operator's rules let them in, so they wait only because of `looksLike`. */
  isAllowed: boolean
  /** A user with that name or address. It proves nothing. */
  looksLike: string | null
  /** A free name to add them under. */
  suggestedUser: string
  at: string
}

/** A command that asks to be logged in. */
export interface LoginRequest {
  code: string
  /** The command's own word for where it runs. */
  machine: string
  /** Where its request came from. */
  address: string
  /** The viewer's request came from there too. */
  isSameAddress: boolean
  /** What it would get from the viewer. */
  scopes: Scope[]
  /** When its token would end. */
  tokenExpiresAt?: string
  createdAt: string
}

export interface StartedLogin {
  code: string
  /** Where a person types the code. */
  url: string
  /** It works once they have approved. */
  token: string
  expiresAt: string
}

export type LoginState = 'waiting' | 'approved' | 'denied' | 'expired'

/** Why a sign-in through the identity provider ended where it began. The page has the words. */
export type SignInFailure = 'unavailable' | 'failed' | 'refused' | 'not-allowed' | 'needs-link' | 'disabled'

/** The address of the sign-in through the identity provider, if the server has one. */
export interface SignInMethods {
  provider: string | null
}
