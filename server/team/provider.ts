/** What the routes know of an identity provider. The library behind it is loaded only by a server that has one. */
import type { SignInFailure } from '../../protocol/team.js'
import type { Claims } from './rules.js'

/** What the browser keeps for us while it is away. */
export interface Checks {
  state: string
  nonce: string
  verifier: string
}

/** Its methods throw nothing but `SignInError`. */
export interface Provider {
  /** Where to send the browser. With `asksAnew`, the provider does not just take the account that it last saw. */
  begin(redirectUri: string, asksAnew: boolean): Promise<{ url: URL; checks: Checks }>
  /** `url` is where the provider has sent the browser. Callers of one `party` wait for each other. */
  complete(url: URL, checks: Checks, party: string): Promise<Claims>
}

/** Its message is for the operator. */
export class SignInError extends Error {
  readonly failure: SignInFailure

  constructor(failure: SignInFailure, reason: string) {
    super(reason)
    this.failure = failure
  }
}
