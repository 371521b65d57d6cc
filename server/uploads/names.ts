import { submissionOf } from '../../protocol/handover.js'
import { meantAmong } from '../../protocol/names.js'
import type { ListQuery, Store } from '../../storage/store.js'
import type { Summary, Upload } from '../../storage/upload.js'
import { type Caller, isAdmin, visibleTo } from '../access/caller.js'
import { pagesOf } from './tree.js'

const PAGE = 100

/** The file that a name means to this caller, at the time that the caller asks about. */
export async function findByName(store: Store, caller: Caller, name: string): Promise<Upload | undefined> {
  // An admin's own come first, however many versions other people have.
  for (const owner of isAdmin(caller) ? [caller.user, undefined] : [caller.user]) {
    for (let tries = 0; tries < 3; tries++) {
      const meant = await meantAmong(versionsOf(store, { ...visibleTo(caller), owner, name }), caller.user)
      if (!meant) break
      // It may have been removed since it was listed.
      const upload = await store.get(meant.id)
      if (upload && (!upload.retired || caller.when)) return upload
    }
  }
  return undefined
}

/** The versions of a file's name that its own sender has sent, newest first. */
export async function* versionsBeside(store: Store, file: Summary): AsyncGenerator<Summary> {
  for await (const version of versionsOf(store, { owner: file.owner, name: file.name }))
    if (submissionOf(version) === submissionOf(file)) yield version
}

async function* versionsOf(store: Store, query: Omit<ListQuery, 'order' | 'limit'>): AsyncGenerator<Summary> {
  for await (const page of pagesOf(store, query, PAGE)) yield* page.filter(({ kind }) => !kind)
}
