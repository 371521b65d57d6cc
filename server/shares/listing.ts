/** The listing of a shared folder. It is fixed when the link is made, so newer versions do not change it. */

import { Problem } from '../../protocol/problems.js'
import { compareNames, type TreeEntry } from '../../protocol/tree.js'
import type { Registry } from '../../storage/store.js'
import { nameOf, type Upload } from '../../storage/upload.js'
import { type Caller, maySee } from '../access/caller.js'
import { type Link, SHARE_PAGES, type SharedTree } from '../access/links.js'
import { treeEntryOf } from '../uploads/tree.js'
import type { SharedEntry } from './zip-format.js'

/** One request's view of it. */
export class Listing {
  readonly link: Link
  readonly tree: SharedTree
  readonly #registry: Registry
  #last: { index: number; entries: SharedEntry[] } | undefined

  constructor(registry: Registry, link: Link) {
    this.#registry = registry
    this.link = link
    this.tree = link.tree as SharedTree
  }

  async page(index: number): Promise<SharedEntry[]> {
    if (this.#last?.index === index) return this.#last.entries
    const entries = await this.#registry.get<SharedEntry[]>(SHARE_PAGES, `${this.link.id}-${index}`)
    if (!entries) throw new Problem('link_expired', 'This link was revoked. Ask its sender for a new one.')
    this.#last = { index, entries }
    return entries
  }

  /** Up to `limit` of the entries that start with `prefix`, by their paths in the share. */
  async entriesUnder(prefix: string, after: string | undefined, limit: number): Promise<TreeEntry[]> {
    const found: TreeEntry[] = []
    const { pages } = this.tree
    const start = pages.findLastIndex(({ first }) => compareNames(first, after ?? prefix) <= 0)
    for (let index = Math.max(0, start); index < pages.length; index++) {
      for (const entry of await this.page(index)) {
        if (after === undefined ? compareNames(entry.name, prefix) < 0 : compareNames(entry.name, after) <= 0)
          continue
        if (!entry.name.startsWith(prefix) || found.push(asTreeEntry(entry)) === limit) return found
      }
    }
    return found
  }

  async includes(upload: Upload): Promise<boolean> {
    if (upload.retired) return false
    const name = nameOf(upload)
    for (const root of this.tree.roots) {
      if (root.path.endsWith('/') || root.path === '' ? !name.startsWith(root.name) : name !== root.name)
        continue
      const path = root.path + name.slice(root.name.length)
      const index = this.tree.pages.findLastIndex(({ first }) => compareNames(first, path) <= 0)
      const entries = index < 0 ? [] : await this.page(index)
      if (entries.some(({ id, createdAt }) => id === upload.id && createdAt === upload.createdAt)) return true
    }
    return false
  }
}

export function asTreeEntry(entry: SharedEntry): TreeEntry {
  return treeEntryOf({ ...entry, state: 'ready', owner: null })
}

/** Returns `maySee` for one request, with a shared folder's listing taken into account. */
export function visibilityFor(
  registry: Registry,
  caller: Caller,
): (upload: Upload) => boolean | Promise<boolean> {
  const listing = caller.link?.tree && new Listing(registry, caller.link)
  return (upload) => (listing ? listing.includes(upload) : maySee(caller, upload))
}
