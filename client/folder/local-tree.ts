/** A local folder as a sorted listing. Links are never followed. */
import { join, sep } from 'node:path'
import { markHandled } from '../../platform/concurrency.js'
import type { Facts } from '../../platform/file-facts.js'
import { revivedError } from '../../platform/system-error.js'
import { quoted } from '../../protocol/text.js'
import { explainLocal, LocalFileError } from '../errors.js'
import { type IsExcluded, NOTHING } from './exclusions.js'
import { fileThread } from './file-thread.js'
import type { Found, Listing } from './worker/reading.js'

const FOLDERS_AHEAD = 16
/** With each of those folders. */
const ENTRIES_AHEAD = 200
const FACTS_AT_ONCE = 2000

export interface LocalEntry extends Omit<Facts, 'kind'> {
  /** Within the folder, with slashes. A folder's ends in one, and the root's is empty. */
  path: string
  kind: Facts['kind'] | 'unreadable'
  /** On a folder: nothing in it is carried, so it needs an entry of its own. */
  isEmpty?: boolean
  error?: unknown
}

const NO_FACTS = { size: 0, modified: 0, identity: '', executable: undefined, isYoung: false }

/** Throws if the root itself cannot be read. Entries come in runs, which is several times cheaper than one by one. */
export async function* localTree(
  root: string,
  isExcluded: IsExcluded,
  withLinks: boolean,
): AsyncGenerator<LocalEntry[]> {
  // The thread does not know the patterns, and must not enter what they exclude.
  const ahead = isExcluded === NOTHING ? ENTRIES_AHEAD : 0
  const list = (path: string): Promise<Listing> =>
    markHandled(fileThread.call('list', { folder: join(root, path), ahead }))
  const unreadable = (path: string, error: unknown): LocalEntry => {
    const full = join(root, path)
    const misnamed =
      path.includes('\ufffd') &&
      new LocalFileError('unreadable', full, `Cannot read ${quoted(full)}: its name is not UTF-8. Rename it.`)
    return { ...NO_FACTS, path, kind: 'unreadable', error: misnamed || explainLocal(error, 'read', full) }
  }
  // Each level is a folder that is being gone through, with its next subfolders already being listed.
  const enter = (path: string, { names, found, inner }: Listing): void => {
    const folders = names.filter((name) => name.endsWith('/') && !isExcluded(path + name))
    const isCarried = (name: string, index: number): boolean =>
      !isExcluded(path + name) &&
      found[index]?.kind !== 'other' &&
      (withLinks || found[index]?.kind !== 'link')
    run.push({ path, kind: 'folder', isEmpty: !names.some(isCarried), ...NO_FACTS })
    const listings = [
      ...inner,
      ...folders
        .splice(0, inner.length + FOLDERS_AHEAD)
        .slice(inner.length)
        .map((name) => list(path + name)),
    ]
    levels.push({ path, names, found, first: 0, next: 0, folders: folders.reverse(), listings })
  }
  const levels: {
    path: string
    names: string[]
    found: Found[]
    first: number
    next: number
    folders: string[]
    listings: (Listing | Promise<Listing>)[]
  }[] = []
  let run: LocalEntry[] = []

  enter('', await list('').catch((error: unknown) => Promise.reject(explainLocal(error, 'read', root))))
  for (let level = levels.at(-1); level; level = levels.at(-1)) {
    const name = level.names[level.next]
    if (name === undefined) {
      levels.pop()
      continue
    }
    if (level.next === level.first + level.found.length) {
      level.first = level.next
      level.found = await fileThread.call('stat', {
        folder: join(root, level.path),
        names: level.names.slice(level.next, level.next + FACTS_AT_ONCE),
      })
    }
    const path = level.path + name
    const found = level.found[level.next++ - level.first] as Found
    if (isExcluded(path)) continue
    if (name.endsWith('/')) {
      const later = level.folders.pop()
      if (later) level.listings.push(list(level.path + later))
      try {
        enter(path, (await level.listings.shift()) as Listing)
      } catch (error) {
        run.push(unreadable(path, error))
      }
    } else if (found.kind === 'unreadable') run.push(unreadable(path, revivedError(found.error)))
    else run.push(Object.assign(found, { path }))
    if (run.length < 256) continue
    yield run
    run = []
  }
  yield run
}

/** Like `join`, for the many paths under one root, which are normal already. */
export function joinerTo(root: string): (path: string) => string {
  const start = join(root, '_').slice(0, -1)
  return (path) => (sep === '/' && path !== '' ? start + path : join(root, path))
}
