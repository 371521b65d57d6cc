import { rankOf } from '../../protocol/tree.js'
import type { Store } from '../../storage/store.js'
import { isPart, summaryOf, type Upload } from '../../storage/upload.js'
import { type Caller, isAdmin } from '../access/caller.js'

const PAGE = 100

/**
 * The file that a name means: the caller's own, else a published one, else one sent to the caller, else for an admin anybody's.
 * Among those it is the newest finished one, else the newest.
 */
export async function findByName(store: Store, caller: Caller, name: string): Promise<Upload | undefined> {
  const rank = (upload: Upload): number => rankOf(summaryOf(upload), caller.user)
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
      for (const upload of page) if (!isPart(upload) && (!best || rank(upload) < rank(best))) best = upload
      last = page.at(-1)
      isMore = page.length === PAGE && !(best && rank(best) === 0)
    }
    if (best) break
  }
  return best
}
