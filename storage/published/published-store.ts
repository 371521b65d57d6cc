/**
 * A store with published folders around it. A published file's id says that it is one, so each question is answered by
 * the folders or passed on to the store, and listings merge the two. To the rest of the server, published files are
 * finished uploads that are read-only and hashed on demand.
 */
import { readOnly } from '../../protocol/problems.js'
import { LIMITS } from '../../protocol/wire.js'
import { merged } from '../listing.js'
import type { Change, ListQuery, Store } from '../store.js'
import { type Summary, summaryOf, type Upload } from '../upload.js'
import { Watchers } from '../watchers.js'
import { isPublishedId, nameIn } from './file.js'
import { Published } from './published.js'

/** Nothing in `forbidden` is offered. Checksums are kept in `cache`. Closing the result closes `store`, as does a failure here. */
export async function withPublished(
  store: Store,
  folders: string[],
  forbidden: string[],
  cache: string,
): Promise<Store> {
  const watchers = new Watchers<Change>()
  const published = await Published.open(folders, forbidden, cache, (upload) =>
    watchers.tell({ upload }),
  ).catch((error: unknown) => store.close().then(() => Promise.reject(error)))
  store.watch((change) => watchers.tell(change))
  store.watchTransfers((transfers) => published.noteTransfers(transfers))
  const list = async (query: ListQuery, withKinds: boolean): Promise<Upload[]> =>
    query.withPublished && !query.invitation && !query.when ? published.list(query, withKinds) : []

  return overriding(store, {
    onDemand: published,
    isReadOnly: (name) => published.covers(name),
    get: (id) => (isPublishedId(id) ? published : store).get(id),
    reread: (id) => (isPublishedId(id) ? published.get(id) : store.reread(id)),
    list: async (query) => merged(query, await store.list(query), await list(query, false), summaryOf),
    summaries: async (query) =>
      merged<Summary>(
        query,
        await store.summaries(query),
        (await list(query, true)).map(summaryOf),
        (one) => one,
      ),
    acquire: (id) => (isPublishedId(id) ? Promise.reject(readOnly(nameIn(id))) : store.acquire(id)),
    openReader: (upload) => (upload.published ? published : store).openReader(upload),
    readSums: (upload, first, end) =>
      (upload.published && first < end ? published : store).readSums(upload, first, end),
    watch: (listener) => watchers.add(listener),
    close: () => Promise.all([published.close(), store.close()]).then(() => {}),
    async existing(ids) {
      const taken = await store.existing(ids.filter((id) => !isPublishedId(id)))
      for (const id of ids.filter(isPublishedId)) if (await published.get(id)) taken.push(id)
      return taken
    },
    async readMany(ids) {
      const stored = await store.readMany(ids)
      const room = stored.reduce((left, file) => left - (file?.content.length ?? 0), LIMITS.batchBytes)
      const found = await published.readMany(ids.filter(isPublishedId), room)
      return ids.map((id, index) => found.get(id) ?? stored[index])
    },
  })
}

/** Answers with `overrides` where it has them, and otherwise as `store` does. */
function overriding(store: Store, overrides: Partial<Store>): Store {
  return new Proxy(store, {
    get(_, key: keyof Store): unknown {
      const member = overrides[key] ?? store[key]
      return typeof member === 'function' ? member.bind(store) : member
    },
  })
}
