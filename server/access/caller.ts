/** Who is asking, and what that lets them do. */

import { Problem } from '../../protocol/problems.js'
import type { Scope } from '../../protocol/record.js'
import type { ListQuery } from '../../storage/store.js'
import type { Moment, Upload } from '../../storage/upload.js'
import { hasExpired, type Link, linkExpired } from './links.js'

export interface Caller {
  /** Null for a caller without a name, who owns the files that have no owner. */
  user: string | null
  scopes: Scope[]
  link?: Link
  /** Through an invitation: the id of the submission that the request names. */
  submission?: string
  /** The quota that `authorize` gave. */
  quota?: number
  readsPublished?: boolean
  /** Set when the request asks for history instead of what stands now. */
  when?: Moment | 'all'
  /** Set when a token was presented, directly or through a session. */
  tokenHash?: string
  /** When that token ends. A sign-in through the identity provider is the person, and no token, so it has none. */
  expiresAt?: number
}

export const NOBODY: Caller = { user: null, scopes: [] }

/** What a route asks of its caller. */
export interface Access {
  /** Any one of these is enough. `admin` stands in for the others. */
  scopes: Scope[]
  /** The kinds of link that may use the route. */
  links?: Link['kind'][]
  /** It serves an upload that has begun, so an expired invitation may still use it. */
  outlastsLink?: true
  /** It can be asked of history too, by a caller who may read. */
  inHistory?: true
  /** It hands out or takes away access, so the caller must have come with a token or have signed in. */
  needsToken?: true
}

export function isAdmin(caller: Caller): boolean {
  return caller.scopes.includes('admin')
}

export function checkAccess(caller: Caller, access: Access): void {
  if (caller.link) {
    if (hasExpired(caller.link) && !access.outlastsLink) throw linkExpired()
    if (access.links?.includes(caller.link.kind)) return
    const purpose = caller.link.kind === 'share' ? 'downloads what was shared' : 'sends files'
    throw new Problem('forbidden', `This link only ${purpose}.`)
  }
  if (access.needsToken && !caller.tokenHash)
    throw new Problem(
      'forbidden',
      'Only somebody who has signed in can do this. The first admin is made with "longhaul token create <user> --scope admin".',
    )
  if (isAdmin(caller) || access.scopes.some((scope) => caller.scopes.includes(scope))) return
  const way = access.needsToken
    ? 'An admin gets it with "longhaul login --scope admin"'
    : 'Ask for a token that has it'
  throw new Problem('forbidden', `This needs the scope "${access.scopes[0]}". ${way}.`)
}

export function maySee(caller: Caller, upload: Upload): boolean {
  return (!upload.retired || caller.when !== undefined) && mayKnowOf(caller, upload)
}

/** Like `maySee`, whether or not the upload is retired. */
export function mayKnowOf(caller: Caller, upload: Upload): boolean {
  const { link } = caller
  if (link?.kind === 'share') return link.file?.id === upload.id && link.file.createdAt === upload.createdAt
  if (link) return upload.invitation === link.id
  if (upload.published) return caller.readsPublished === true
  return isAdmin(caller) || upload.owner === caller.user
}

/** Whether an upload of this caller's may take bytes from stored files. An invitee may not read even what they sent. */
export function mayCopy(caller: Caller): boolean {
  return !caller.link && (isAdmin(caller) || caller.scopes.includes('read'))
}

/** For a list query. No `owner` means everyone. */
export function visibleTo(caller: Caller): Pick<ListQuery, 'owner' | 'withPublished' | 'when'> {
  return {
    owner: isAdmin(caller) ? undefined : caller.user,
    withPublished: caller.readsPublished,
    when: caller.when,
  }
}
