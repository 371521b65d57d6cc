/** One walk over two sorted listings. Upload, download, verify, `dryRun` and `delete` all follow from it. */
import type { Named } from '../../protocol/names.js'
import { compareNames, type Paged } from '../../protocol/tree.js'
import type { LocalEntry } from './local-tree.js'

/** What is at one path: only here, only there, or both. */
export interface Pair {
  path: string
  local?: LocalEntry
  remote?: Named
  /** On a local folder: the server has something in it. */
  hasRemoteContent?: boolean
}

/** Remote names start with `prefix`, which local paths lack. */
export async function* pairUp(
  localRuns: Paged<LocalEntry>,
  remoteRuns: Paged<Named>,
  prefix: string,
): AsyncGenerator<Pair[]> {
  const here = new Cursor(localRuns)
  const there = new Cursor(remoteRuns)
  for (;;) {
    await Promise.all([here.fill(), there.fill()])
    if (!here.current && !there.current) return
    const pairs: Pair[] = []
    while (here.isKnown && there.isKnown && (here.current || there.current)) {
      const local = here.current
      const remote = there.current
      const theirs = remote?.name.slice(prefix.length)
      const order = !local ? 1 : theirs === undefined ? -1 : compareNames(local.path, theirs)
      const path = (order > 0 ? theirs : local?.path) as string
      pairs.push({
        path,
        local: order <= 0 ? here.take() : undefined,
        remote: order >= 0 ? there.take() : undefined,
        hasRemoteContent: order < 0 && local?.kind === 'folder' && theirs?.startsWith(path),
      })
    }
    yield pairs
  }
}

/** A place in a listing, which needs a wait only between its runs. */
class Cursor<Entry> {
  readonly #pages: AsyncIterator<Entry[]>
  /** Undefined once the listing has ended. */
  #page: Entry[] | undefined = []
  #next = 0

  constructor(pages: Paged<Entry>) {
    this.#pages = pages[Symbol.asyncIterator]()
  }

  get isKnown(): boolean {
    return this.#next !== this.#page?.length
  }

  get current(): Entry | undefined {
    return this.#page?.[this.#next]
  }

  take(): Entry | undefined {
    return this.#page?.[this.#next++]
  }

  async fill(): Promise<void> {
    while (!this.isKnown) [this.#page, this.#next] = [(await this.#pages.next()).value, 0]
  }
}

export async function* nothing(): AsyncGenerator<never> {}
