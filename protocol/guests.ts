/**
 * No guest's file is hidden by another of its name. The server gives it a distinct name as it arrives, if that is taken.
 * The clashes that remain are resolved wherever a folder is handed on: the owner may take the name later, two guests may
 * take it at one moment, a guest may send a new version, and earlier releases stored them all as versions.
 */
import { isFinished, type Named } from './names.js'
import { compareNames, type Paged, type TreeEntry } from './tree.js'

const SUFFIX_LENGTH = 8
/** A name with a suffix may be taken too, by a copy that its owner has edited and uploaded. */
const MOST_SUFFIXES = 8
/** For a guest's folder, where a file has its name. */
const FOLDER_SUFFIX = '~sent'

/** `cut.xml` becomes `cut~3f2a9c0d.xml`, which sorts after it. */
export function distinctName(name: string, id: string): string {
  const extension = /[^/]((?:\.[^./]{1,16})?\.age|\.[^./]{1,16})$/.exec(name)?.[1] ?? ''
  return `${name.slice(0, name.length - extension.length)}~${id.slice(-SUFFIX_LENGTH)}${extension}`
}

/** Every name that `withGuestsApart` may give a file, its own first. */
export function aliasesOf(name: string, id: string): string[] {
  const places = [name, ...[...name.matchAll(/\//g)].map(({ index }) => inSuffixedFolder(name, index))]
  const suffixed = (place: string, times: number): string[] =>
    times < 0 ? [] : [place, ...suffixed(distinctName(place, id), times - 1)]
  return places.flatMap((place) => suffixed(place, MOST_SUFFIXES))
}

/** Adds each guest's file that its name does not mean, under a distinct name. The listing stays sorted. */
export async function* withGuestsApart(pages: Paged<Named>): AsyncGenerator<Named[]> {
  /** The last name first. */
  const waiting: Named[] = []
  const add = (entry: TreeEntry): void => {
    const place = waiting.findIndex(({ name }) => compareNames(name, entry.name) < 0)
    waiting.splice(place < 0 ? waiting.length : place, 0, { name: entry.name, entry, others: [] })
  }
  for await (const page of pages) {
    const merged: Named[] = []
    for (const named of page) {
      while (waiting.length > 0 && compareNames((waiting.at(-1) as Named).name, named.name) < 0)
        merged.push(waiting.pop() as Named)
      while (waiting.at(-1)?.name === named.name) {
        const { entry } = waiting.pop() as Named
        const isThere =
          !named.supersededBy && named.entry.state === 'ready' && entry.sha256 === named.entry.sha256
        if (!isThere) add({ ...entry, name: distinctName(entry.name, entry.id) })
      }
      for (const entry of hiddenIn(named)) add(entry)
      if (!(named.supersededBy && isGuests(named.entry))) merged.push(named)
    }
    yield merged
  }
  yield waiting.reverse()
}

function hiddenIn({ name, entry, others, supersededBy, supersededAt }: Named): TreeEntry[] {
  if (!supersededBy && others.length === 0) return []
  const place = supersededAt === undefined ? name : inSuffixedFolder(name, supersededAt.length)
  const contents = new Set(supersededBy ? [] : [entry.sha256 ?? entry.id])
  return (supersededBy ? [entry, ...others] : others).flatMap((version) => {
    const content = version.sha256 ?? version.id
    if (!isGuests(version) || contents.has(content)) return []
    contents.add(content)
    return { ...version, name: version === entry && place !== name ? place : distinctName(place, version.id) }
  })
}

function isGuests(entry: TreeEntry): boolean {
  return entry.invitation !== undefined && entry.kind !== 'folder' && isFinished(entry)
}

function inSuffixedFolder(name: string, folderLength: number): string {
  return name.slice(0, folderLength) + FOLDER_SUFFIX + name.slice(folderLength)
}
