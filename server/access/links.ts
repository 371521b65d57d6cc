import { randomBytes } from 'node:crypto'
import { Problem } from '../../protocol/problems.js'
import type { Registry } from '../../storage/store.js'
import type { Signer } from './signer.js'

export interface Link {
  id: string
  kind: 'share' | 'invite'
  /** Who made it. Files sent through an invitation belong to them. */
  owner: string | null
  file?: { id: string; createdAt: number }
  maxSize?: number
  createdAt: number
  expiresAt: number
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

  async create(fields: Omit<Link, 'id' | 'createdAt'>): Promise<Link> {
    const link = { ...fields, id: randomBytes(ID_LENGTH / 2).toString('hex'), createdAt: Date.now() }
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

  revoke(id: string): Promise<void> {
    return this.#registry.delete('links', id)
  }
}
