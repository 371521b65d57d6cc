/** Whose files a folder's share has. What goes out under somebody's name is theirs, unless they ask for more. */
import { Problem } from '../../protocol/problems.js'
import { quoted } from '../../protocol/text.js'
import type { Store } from '../../storage/store.js'
import { type Caller, isAdmin, visibleTo } from '../access/caller.js'
import { summariesUnder } from '../uploads/tree.js'

const MOST_NAMED = 10

export interface Sharer extends Caller {
  /** Guests' files too, and for an admin other users'. */
  allOwners: boolean
  /** For an admin: the user whose folder is meant. */
  owner?: string
}

export interface Whose {
  /** Undefined is everybody. */
  owner: string | null | undefined
  /** Beside files of the owner's own, those that came through an invitation are left out. */
  withGuests: boolean
}

export async function whoseFolder(store: Store, sharer: Sharer, prefix: string): Promise<Whose> {
  const visible = visibleTo(sharer)
  if (sharer.owner !== undefined && sharer.owner !== sharer.user && !isAdmin(sharer))
    throw new Problem('forbidden', "Only an admin can share another user's folder.")
  if (sharer.allOwners) return { owner: sharer.owner ?? visible.owner, withGuests: true }
  const first = sharer.owner ?? sharer.user
  /** For each owner: whether any file is not a guest's. */
  const owners = new Map<string | null, boolean>()
  for await (const page of summariesUnder(store, { owner: sharer.owner ?? visible.owner }, prefix)) {
    for (const { owner, invitation } of page) owners.set(owner, owners.get(owner) || !invitation)
    if (owners.get(first)) break
  }
  const [owner = first, other] = owners.has(first) ? [first] : owners.keys()
  if (other === undefined) return { owner, withGuests: !owners.get(owner) }
  const names = [...owners.keys()]
    .slice(0, MOST_NAMED)
    .map((name) => (name === null ? 'nobody' : quoted(name)))
  throw new Problem(
    'several_owners',
    `Several users have files in ${quoted(prefix)}: ${names.join(', ')}. Say whose to share.`,
  )
}
