/** Whom a request is counted against, where callers share something. */
import type { Upload } from '../../storage/upload.js'
import type { Caller } from '../access/caller.js'
import { networkOf } from '../http/addresses.js'

export interface Party {
  /** From the widest group to the narrowest. All the visitors of one user's links are one group, so more links bring no more. */
  path: readonly string[]
  /** One user, one link, or one network of callers who have neither. */
  name: string
}

export function partyOf({ user, link }: Pick<Caller, 'user' | 'link'>, address: string): Party {
  if (link && !link.isPrivate) return partyAt(`visitors ${user}`, link.id, networkOf(address))
  return user === null ? partyAt('nameless', networkOf(address)) : partyAt(`user ${user}`)
}

/** The name of the party that sent it, for work that goes on after the request. */
export function senderOf({ owner, invitation }: Pick<Upload, 'owner' | 'invitation'>): string {
  return invitation ?? `user ${owner}`
}

function partyAt(...path: string[]): Party {
  return { path, name: path.slice(0, 2).join(' ') }
}
