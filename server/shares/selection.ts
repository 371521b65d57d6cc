/**
 * A part of a shared folder, for a ZIP of its own. A share's listing never changes, so a part is named by the numbers of
 * its entries. Its address then always means the same bytes, and nothing has to be stored.
 */

import { countWhile } from '../../platform/search.js'
import type { SelectionRecord } from '../../protocol/handover.js'
import { Problem } from '../../protocol/problems.js'
import { lengthOf, overlaps } from '../../protocol/spans.js'
import { compareNames } from '../../protocol/tree.js'
import type { Span } from '../../protocol/wire.js'
import type { Store } from '../../storage/store.js'
import { type Contents, type Listing, PAGE_SIZE } from './listing.js'
import { filesOf } from './remaining.js'
import type { SharedEntry } from './zip-format.js'
import { ZipIndex } from './zip-index.js'

/** Keeps the address under the 8 KB that proxies allow. */
const LONGEST_NAME = 6000
const MOST_NAMED = 5

/** `paths` are of files, and of folders with their slash. None means everything. */
export async function select(store: Store, listing: Listing, paths: string[]): Promise<SelectionRecord> {
  const isWanted = matcherOf(paths)
  const record: SelectionRecord = { zip: null, files: 0, size: 0, missing: 0, missingPaths: [] }
  const spans: Span[] = []
  for (const page of listing.tree.pages.keys()) {
    const chosen = [...(await listing.page(page)).entries()].filter(([, entry]) => isWanted(entry))
    const files = await filesOf(
      store,
      listing,
      chosen.map(([, entry]) => entry),
    )
    for (const [index, [place, { name, kind, size }]] of chosen.entries()) {
      if (!files[index]) {
        if (!kind && record.missing++ < MOST_NAMED) record.missingPaths.push(name)
        continue
      }
      record.files += kind ? 0 : 1
      record.size += kind ? 0 : size
      const number = page * PAGE_SIZE + place
      const last = spans.at(-1)
      if (last?.end === number) last.end++
      else spans.push({ start: number, end: number + 1 })
    }
  }
  if (spans.length === 0) return record
  return {
    ...record,
    zip: lengthOf(spans) === listing.tree.end.entries ? 'zip' : `zip?entries=${nameOf(spans)}`,
  }
}

/** A name can have thousands of folders in it, so each is not looked up by itself. */
function matcherOf(paths: string[]): (entry: SharedEntry) => boolean {
  const wanted = new Set(paths)
  // Without those that lie in another, the only folder that can hold a name is the last that sorts before it.
  const folders: string[] = []
  for (const path of paths.toSorted(compareNames))
    if (path.endsWith('/') && !(folders.length > 0 && path.startsWith(folders.at(-1) as string)))
      folders.push(path)
  return ({ name }) => {
    const folder =
      folders[countWhile(folders.length, (at) => compareNames(folders[at] as string, name) <= 0) - 1]
    return wanted.size === 0 || wanted.has(name) || (folder !== undefined && name.startsWith(folder))
  }
}

/** The entries that `name` selects. */
export async function partOf(listing: Listing, name: string): Promise<Contents & { size: number }> {
  const spans = spansIn(name, listing.tree.end.entries)
  const pages = [...listing.tree.pages.keys()].filter((page) =>
    spans.some((span) => overlaps(span, { start: page * PAGE_SIZE, end: (page + 1) * PAGE_SIZE })),
  )
  const page = async (index: number): Promise<SharedEntry[]> => {
    const first = (pages[index] as number) * PAGE_SIZE
    const entries = await listing.page(pages[index] as number)
    return spans.flatMap(({ start, end }) =>
      entries.slice(Math.max(0, start - first), Math.max(0, end - first)),
    )
  }
  const tree = new ZipIndex()
  for (const index of pages.keys()) await tree.addPage(await page(index))
  return { tree, page, size: tree.size }
}

/** How many entries are passed over and how many taken, in turn, in base 36. */
function nameOf(spans: Span[]): string {
  const name = spans
    .flatMap(({ start, end }, index) => [start - (spans[index - 1]?.end ?? 0), end - start])
    .map((count) => count.toString(36))
    .join('.')
  if (name.length <= LONGEST_NAME) return name
  throw new Problem(
    'too_large',
    'These files are too scattered for one ZIP. Choose fewer, or save them to a folder.',
  )
}

function spansIn(name: string, entries: number): Span[] {
  const counts = /^[0-9a-z]{1,8}(\.[0-9a-z]{1,8})*$/.test(name) ? name.split('.') : []
  const spans: Span[] = []
  for (let index = 0; index + 1 < counts.length; index += 2) {
    const start = (spans.at(-1)?.end ?? 0) + Number.parseInt(counts[index] as string, 36)
    spans.push({ start, end: start + Number.parseInt(counts[index + 1] as string, 36) })
  }
  const isSound = spans.length > 0 && spans.every(({ start, end }) => start < end && end <= entries)
  if (isSound && nameOf(spans) === name) return spans
  throw new Problem('bad_request', 'entries must be as POST /api/selections gave it.')
}
