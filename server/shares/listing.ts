/** The listing of a shared folder. It is fixed when the link is made, so newer versions do not change it. */

import { aliasesOf } from '../../protocol/guests.js'
import { Problem } from '../../protocol/problems.js'
import { compareNames, type TreeEntry } from '../../protocol/tree.js'
import type { Registry } from '../../storage/store.js'
import { nameOf, type Upload } from '../../storage/upload.js'
import { type Caller, maySee } from '../access/caller.js'
import { type Link, SHARE_PAGES, type SharedTree } from '../access/links.js'
import { treeEntryOf } from '../uploads/tree.js'
import type { SharedEntry } from './zip-format.js'

/** Every page but the last has this many entries. */
export const PAGE_SIZE = 1000

/** A file in a listing. `offset` is the size of all the files before it. */
export interface Listed {
  entry: SharedEntry
  offset: number
}

/** What a ZIP is made from. */
export interface Contents {
  readonly tree: Pick<SharedTree, 'pages' | 'end'>
  page(index: number): Promise<SharedEntry[]>
}

const listings = new WeakMap<Link, Listing>()

/** Undefined unless the link shares a folder. A request has a link of its own, and so reads a page once. */
export function listingOf(registry: Registry, link: Link | undefined): Listing | undefined {
  if (link?.tree && !listings.has(link)) listings.set(link, new Listing(registry, link))
  return link && listings.get(link)
}

/** One request's view of it. */
export class Listing implements Contents {
  readonly tree: SharedTree
  #last: { index: number; entries: SharedEntry[] } | undefined

  constructor(
    private readonly registry: Registry,
    readonly link: Link,
  ) {
    this.tree = link.tree as SharedTree
  }

  async page(index: number): Promise<SharedEntry[]> {
    if (this.#last?.index === index) return this.#last.entries
    const entries = await this.registry.get<SharedEntry[]>(SHARE_PAGES, `${this.link.id}-${index}`)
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

  async find(upload: Upload): Promise<Listed | undefined> {
    const name = nameOf(upload)
    const { roots, pages } = this.tree
    for (const root of upload.retired ? [] : roots) {
      if (!holds(root.path, name, root.name)) continue
      const names = upload.invitation ? aliasesOf(name, upload.id) : [name]
      const places = names.map((one) => {
        const path = root.path + one.slice(root.name.length)
        return pages.findLastIndex(({ first }) => compareNames(first, path) <= 0)
      })
      for (const index of new Set(places)) {
        const entries = index < 0 ? [] : await this.page(index)
        const place = entries.findIndex(
          ({ id, createdAt }) => id === upload.id && createdAt === upload.createdAt,
        )
        if (place < 0) continue
        const offset = (await this.#contentBefore(index)) + contentOf(entries, place)
        return { entry: entries[place] as SharedEntry, offset }
      }
    }
    return undefined
  }

  /** The name that the owner has for a path of the share. */
  nameAt(path: string): string {
    const root = this.tree.roots.find((one) => holds(one.path, path, one.path))
    return root ? root.name + path.slice(root.path.length) : path
  }

  async #contentBefore(index: number): Promise<number> {
    const page = this.tree.pages[index] as SharedTree['pages'][number]
    if (page.content !== undefined) return page.content
    let content = 0
    for (let earlier = 0; earlier < index; earlier++)
      content += contentOf(await this.page(earlier), PAGE_SIZE)
    page.content = content
    return content
  }
}

/** Whether `name` is at `start`, or under it if the root at `path` is a folder. */
function holds(path: string, name: string, start: string): boolean {
  return path.endsWith('/') || path === '' ? name.startsWith(start) : name === start
}

function contentOf(entries: SharedEntry[], count: number): number {
  return entries.reduce((sum, { kind, size }, index) => sum + (kind || index >= count ? 0 : size), 0)
}

export function asTreeEntry(entry: SharedEntry): TreeEntry {
  return treeEntryOf({ ...entry, state: 'ready', owner: null })
}

/** Returns `maySee` for one request, with a shared folder's listing taken into account. */
export function visibilityFor(
  registry: Registry,
  caller: Caller,
): (upload: Upload) => boolean | Promise<boolean> {
  const listing = listingOf(registry, caller.link)
  return (upload) => (listing ? listing.find(upload).then(Boolean) : maySee(caller, upload))
}
