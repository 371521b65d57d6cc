/** Bounds one user's links. A link to a folder stores the folder's listing, which is no file and so escapes the quota. */
import { Semaphore } from '../../platform/concurrency.js'
import { Problem } from '../../protocol/problems.js'
import { formatSize } from '../../protocol/text.js'
import { LIMITS, MiB } from '../../protocol/wire.js'
import type { Caller } from '../access/caller.js'
import { hasExpired, type LinkOutline, type Links, outlineOf } from '../access/links.js'
import type { Admission } from '../uploads/admission.js'

/** Listings may take a tenth of the user's quota, within these. */
const LISTINGS = { least: 8 * MiB, most: 1024 * MiB }

export class LinkAllowance {
  readonly #listers = new Semaphore(4, 1)

  constructor(
    private readonly links: Links,
    private readonly admission: Admission,
  ) {}

  async bytesOf(owner: string | null): Promise<number> {
    return bytesIn(await this.links.outlines(owner))
  }

  /** Before a link without a listing is made. */
  admit(caller: Caller, isPrivate: boolean | undefined): Promise<void> {
    return this.#makeRoom(caller.user, isPrivate, Number.POSITIVE_INFINITY)
  }

  /** Runs `make`, which stores a listing. Its size is not known before, so the last that is let in may go past the bound. */
  withListing<T>(caller: Caller, isPrivate: boolean | undefined, make: () => Promise<T>): Promise<T> {
    return this.#listers.run(async () => {
      const quotas = await this.admission.quotasFor(caller, { owner: caller.user })
      const tenth = Math.min(LISTINGS.most, ...quotas.map(({ bytes }) => bytes / 10))
      await this.#makeRoom(caller.user, isPrivate, Math.max(LISTINGS.least, tenth))
      return make()
    }, String(caller.user))
  }

  /** Private links give way first, and then expired ones, each oldest first and only where that helps. */
  async #makeRoom(owner: string | null, isPrivate: boolean | undefined, mostBytes: number): Promise<void> {
    const isFull = (all: LinkOutline[]): boolean => all.length >= LIMITS.links || bytesIn(all) >= mostBytes
    const hasAllPrivate = (all: LinkOutline[]): boolean =>
      isPrivate === true && all.filter((link) => link.isPrivate).length >= LIMITS.privateLinks
    const outlines = await this.links.outlines(owner)
    if (!isFull(outlines) && !hasAllPrivate(outlines)) return
    const links = await this.links.list(owner)
    let left = links.map(outlineOf)
    const spare = [
      ...links.filter((link) => link.isPrivate),
      ...links.filter((link) => !link.isPrivate && hasExpired(link)),
    ]
    // Nothing is given up for a link that would be refused all the same.
    const needed = links.filter((link) => !hasExpired(link) && !link.isPrivate).map(outlineOf)
    if (isFull(needed)) throw refusal(needed, mostBytes)
    for (const link of spare) {
      const helps =
        left.length >= LIMITS.links || (link.tree && isFull(left)) || (link.isPrivate && hasAllPrivate(left))
      if (!helps) continue
      await this.links.revoke(link.id)
      left = left.filter(({ id }) => id !== link.id)
    }
  }
}

function bytesIn(links: LinkOutline[]): number {
  return links.reduce((sum, { bytes }) => sum + bytes, 0)
}

function refusal(links: LinkOutline[], mostBytes: number): Problem {
  const reason =
    links.length >= LIMITS.links
      ? `One user can have ${LIMITS.links} links`
      : `The listings of your links to folders take ${formatSize(bytesIn(links))}, and may take ${formatSize(mostBytes)}`
  return new Problem('too_large', `${reason}. Revoke some that you no longer need.`)
}
