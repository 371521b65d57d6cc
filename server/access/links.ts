import { randomBytes } from 'node:crypto'
import { boundedMap } from '../../platform/bounded-map.js'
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
  /** Each of an invitation's submissions gets a folder of its own. */
  separate?: true
  /** The server's address as its maker knew it, for notices. A visitor's request could claim any. */
  home?: string
  message?: string
  /** Its salted hash. */
  password?: string
  /** It works only for its owner, who made it to download several files at once. */
  isPrivate?: true
  createdAt: number
  expiresAt: number
}

/** The table of contents of a share's listing, which is stored in pages of its own. */
export interface SharedTree extends SharedFolder {
  /** What was shared, by its name here and its path in the share. A folder's end in a slash. */
  roots: { name: string; path: string }[]
  /**
   * Each page's first path, and where its entries start in the ZIP and in the ZIP's directory. `content` is the size of
   * all earlier pages' files, which links from earlier releases lack.
   */
  pages: { first: string; offset: number; directory: number; content?: number }[]
  /** The same, past the last page. */
  end: { offset: number; directory: number; entries: number }
}

/** What never changes of a link, and so can be remembered. `bytes` is about what its listing takes. */
export type LinkOutline = Pick<Link, 'id' | 'owner' | 'isPrivate'> & { bytes: number }

/** About what an entry of a listing takes, beyond its entry in the ZIP's directory. */
const ENTRY_SIZE = 150

export function outlineOf({ id, owner, isPrivate, tree }: Link): LinkOutline {
  return { id, owner, isPrivate, bytes: tree ? tree.end.directory + tree.end.entries * ENTRY_SIZE : 0 }
}

export const SHARE_PAGES = 'share-pages'
/** Links that need more than their URL are kept apart, where a release that would not ask for more finds none. */
const COLLECTIONS = ['links', 'guarded-links'] as const
/** The collections that hold a link's use, under keys that start with its id. `started` is written only by earlier releases. */
export const USE = {
  submissions: 'submissions',
  spent: 'link-spent',
  downloads: 'link-history',
  started: 'link-downloads',
} as const
/** How long an expired link is kept: to be looked at and extended, and so that uploads that have begun can finish. */
const GRACE = 30 * 24 * 60 * 60_000

export type LinkTerms = Pick<Link, 'expiresAt' | 'message' | 'password' | 'isPrivate' | 'home'>

export function hasExpired({ expiresAt }: Link): boolean {
  return expiresAt <= Date.now()
}

export function linkExpired(): Problem {
  return new Problem('link_expired', 'This link has expired or was revoked. Ask its sender for a new one.')
}

export function isLinkId(text: string): boolean {
  return /^[0-9a-f]{16}$/.test(text)
}

export function newLinkId(): string {
  return randomBytes(ID_LENGTH / 2).toString('hex')
}

const ID_LENGTH = 16
const LETTER = { share: 's', invite: 'i' } as const

/** The start of a path that goes through a link: `/s/…` or `/i/…`. */
export const LINK_PATH = /^\/[si]\/[^/]+/

/** Share and invitation links. A link is its id and a signature; it works while its record exists. */
export class Links {
  readonly #outlines = boundedMap<LinkOutline>(200_000)

  constructor(
    private readonly registry: Registry,
    private readonly signer: Signer,
  ) {}

  async create(fields: Omit<Link, 'id' | 'createdAt'>, id: string = newLinkId()): Promise<Link> {
    const link = { ...fields, id, createdAt: Date.now() }
    await this.registry.put(collectionOf(link), link.id, link)
    return link
  }

  async pathOf(link: Pick<Link, 'id' | 'kind'>): Promise<string> {
    const unsigned = `/${LETTER[link.kind]}/${link.id}`
    return unsigned + (await this.signer.sign('link', unsigned))
  }

  /** Undefined for a path that we never signed. An invitation may have expired. */
  async follow(path: string): Promise<Link | undefined> {
    const unsigned = path.slice(0, '/s/'.length + ID_LENGTH)
    if (!(await this.signer.verify('link', unsigned, path.slice(unsigned.length)))) return undefined
    const link = await this.get(unsigned.slice(-ID_LENGTH))
    if (link && isKept(link) && !(link.kind === 'share' && hasExpired(link))) return link
    throw linkExpired()
  }

  async get(id: string): Promise<Link | undefined> {
    for (const collection of isLinkId(id) ? COLLECTIONS : []) {
      const link = await this.registry.get<Link>(collection, id)
      if (link) return link
    }
    return undefined
  }

  /** The links that still work, and those that lately did, oldest first. No `owner` means everyone's. Others are cleared away on the way. */
  async list(owner?: string | null): Promise<Link[]> {
    const links: Link[] = []
    for (const collection of COLLECTIONS) {
      const ids =
        owner === undefined ? undefined : (await this.#outlinesIn(collection, owner)).map(({ id }) => id)
      for (const link of (await this.registry.getMany<Link>(collection, ids)).values())
        if (isKept(link)) links.push(link)
        else await this.revoke(link.id)
    }
    return links.sort((a, b) => a.createdAt - b.createdAt)
  }

  /** Far cheaper than `list`, and it may have links that are no longer kept. */
  async outlines(owner: string | null): Promise<LinkOutline[]> {
    return (await Promise.all(COLLECTIONS.map((collection) => this.#outlinesIn(collection, owner)))).flat()
  }

  async #outlinesIn(collection: string, owner: string | null): Promise<LinkOutline[]> {
    const ids = await this.registry.keys(collection)
    const outlines = ids.flatMap((id) => this.#outlines.get(id) ?? [])
    const unknown = ids.filter((id) => !this.#outlines.has(id))
    for (const link of unknown.length > 0
      ? (await this.registry.getMany<Link>(collection, unknown)).values()
      : []) {
      const outline = outlineOf(link)
      outlines.push(outline)
      this.#outlines.set(link.id, outline)
    }
    return outlines.filter((outline) => outline.owner === owner)
  }

  /** Undefined if it is gone. */
  async change(link: Link, terms: Pick<Link, 'expiresAt' | 'maxSize'>): Promise<Link | undefined> {
    const changed = { ...link, ...terms }
    return isKept(link) && (await this.registry.replace(collectionOf(link), link.id, changed))
      ? changed
      : undefined
  }

  async revoke(id: string): Promise<void> {
    const link = await this.get(id)
    if (!link) return
    await this.registry.delete(collectionOf(link), id)
    for (const collection of Object.values(USE))
      await forEachLimited(await this.registry.keys(collection, id), 8, (key) =>
        this.registry.delete(collection, key),
      )
    await this.dropPages(id, link.tree?.pages.length ?? 0)
  }

  dropPages(id: string, count: number): Promise<void> {
    return forEachLimited(Array(count).keys(), 8, (page) =>
      this.registry.delete(SHARE_PAGES, `${id}-${page}`),
    )
  }
}

function collectionOf({ password, isPrivate }: Link): string {
  return COLLECTIONS[password || isPrivate ? 1 : 0]
}

function isKept({ isPrivate, expiresAt }: Link): boolean {
  return expiresAt + (isPrivate ? 0 : GRACE) > Date.now()
}
