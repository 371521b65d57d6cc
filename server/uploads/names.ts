import type { Store } from '../../storage/store.js'
import { isPart, type Upload } from '../../storage/upload.js'
import { type Caller, isAdmin } from '../access/caller.js'

const PAGE = 100

/**
 * The file that a name means: the caller's own, else a published one, else one sent to the caller, else for an admin anybody's.
 * Among those it is the newest finished one, else the newest.
 */
export async function findByName(store: Store, caller: Caller, name: string): Promise<Upload | undefined> {
  const rankOf = ({ invitation, published, offset, size, failure }: Upload): number =>
    (invitation ? 4 : published ? 2 : 0) + (offset === size && !failure ? 0 : 1)
  let best: Upload | undefined
  for (const owner of isAdmin(caller) ? [caller.user, undefined] : [caller.user]) {
    for (let last: Upload | undefined, isMore = true; isMore; ) {
      const after = last && { name, createdAt: last.createdAt, id: last.id }
      const page = await store.list({
        name,
        owner,
        withPublished: caller.readsPublished,
        order: 'name',
        limit: PAGE,
        after,
      })
      for (const upload of page)
        if (!isPart(upload) && (!best || rankOf(upload) < rankOf(best))) best = upload
      last = page.at(-1)
      isMore = page.length === PAGE && !(best && rankOf(best) === 0)
    }
    if (best) break
  }
  return best
}
