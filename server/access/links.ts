import { randomBytes } from 'node:crypto'
import { forEachLimited } from '../../platform/concurrency.js'
import { Problem } from '../../protocol/problems.js'
import type { SharedFolder } from '../../protocol/record.js'
import type { Registry } from '../../storage/store.js'
import type { Signer } from './signer.js'

export interface Link {
  id: string
  kind: 'share' | 'invite'
  /** Who made it. Files sent through an invitation belong to them. */
  owner: string | null
  file?: { id: string; createdAt: number }
  /** On a share of a folder or of several files. */
  tree?: SharedTree
  maxSize?: number
  /** What an invitation puts before every name. */
  into?: string
  createdAt: number
  expiresAt: number
}

/** The table of contents of a share's listing, which is stored in pages of its own. */
export interface SharedTree extends SharedFolder {
  /** What was shared, by its name here and its path in the share. A folder's end in a slash. */
  roots: { name: string; path: string }[]
  /** Each page's first path, and where its entries start in the ZIP and in the ZIP's directory. */
  pages: { first: string; offset: number; directory: number }[]
  /** The same, past the last page. */
  end: { offset: number; directory: number; entries: number }
}

export const SHARE_PAGES = 'share-pages'

export function newLinkId(): string {
  return randomBytes(ID_LENGTH / 2).toString('hex')
}

const ID_LENGTH = 16
const LETTER = { share: 's', invite: 'i' } as const

/** The start of a path that goes through a link: `/s/…` or `/i/…`. */
export const LINK_PATH = /^\/[si]\/[^/]+/

/** Share and invitation links. A link is its id and a signature; it works while its record exists. */
export class Links {
  readonly #registry: Registry
  readonly #signer: Signer

  constructor(registry: Registry, signer: Signer) {
    this.#registry = registry
    this.#signer = signer
  }

  async create(fields: Omit<Link, 'id' | 'createdAt'>, id: string = newLinkId()): Promise<Link> {
    const link = { ...fields, id, createdAt: Date.now() }
    await this.#registry.put('links', link.id, link)
    return link
  }

  async pathOf(link: Pick<Link, 'id' | 'kind'>): Promise<string> {
    const unsigned = `/${LETTER[link.kind]}/${link.id}`
    return unsigned + (await this.#signer.sign('link', unsigned))
  }

  /** Undefined for a path that we never signed. */
  async follow(path: string): Promise<Link | undefined> {
    const unsigned = path.slice(0, '/s/'.length + ID_LENGTH)
    if (!(await this.#signer.verify('link', unsigned, path.slice(unsigned.length)))) return undefined
    const link = await this.get(unsigned.slice(-ID_LENGTH))
    if (link && link.expiresAt > Date.now()) return link
    throw new Problem('link_expired', 'This link has expired or was revoked. Ask its sender for a new one.')
  }

  async get(id: string): Promise<Link | undefined> {
    return /^[0-9a-f]{16}$/.test(id) ? this.#registry.get<Link>('links', id) : undefined
  }

  /** The links that still work. Expired ones are cleared away on the way. */
  async list(): Promise<Link[]> {
    const links: Link[] = []
    for (const id of await this.#registry.keys('links')) {
      const link = await this.get(id)
      if (link && link.expiresAt > Date.now()) links.push(link)
      else await this.revoke(id)
    }
    return links.sort((a, b) => a.createdAt - b.createdAt)
  }

  async revoke(id: string): Promise<void> {
    const link = await this.get(id)
    await this.#registry.delete('links', id)
    await this.dropPages(id, link?.tree?.pages.length ?? 0)
  }

  dropPages(id: string, count: number): Promise<void> {
    return forEachLimited(Array(count).keys(), 8, (page) =>
      this.#registry.delete(SHARE_PAGES, `${id}-${page}`),
    )
  }
}
