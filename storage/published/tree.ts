/** The published folders as they are at this moment. Nothing here writes, and nothing hidden or outside them is reached. */

import fs, { constants, type Dirent } from 'node:fs'
import { access, type FileHandle, open, readdir, realpath } from 'node:fs/promises'
import { basename, dirname, isAbsolute, join, resolve, sep } from 'node:path'
import { promisify } from 'node:util'
import { boundedMap } from '../../platform/bounded-map.js'
import { pause } from '../../platform/concurrency.js'
import { overlap, segmentsBelow } from '../../platform/paths.js'
import { countWhile } from '../../platform/search.js'
import { codeOf } from '../../platform/system-error.js'
import { Problem, unavailable } from '../../protocol/problems.js'
import { messageOf, quoted } from '../../protocol/text.js'
import { compareNames } from '../../protocol/tree.js'
import { changed, fileOf, type PublishedFile, versionOf } from './file.js'

/** It leaves less garbage than the one in `fs/promises`, and a page of a listing makes thousands of calls. */
const lstat = promisify(fs.lstat)
const STATS_AT_ONCE = 32
/** A folder with this many names is sorted once, not for each page. */
const LARGE_FOLDER = 2000
const KEPT_FOLDERS = 4
/** Whatever else fails must not look like an absence, or a mirror would delete its copies. */
const UNREACHABLE = ['ENOENT', 'ENOTDIR', 'EACCES', 'EPERM', 'ELOOP', 'ENAMETOOLONG']

/** Something directly in a folder. A folder's `key` ends in a slash. */
interface Child {
  key: string
  /** Set on a symbolic link. */
  target?: string
}

interface Root {
  /** As the operator gave it, which may be a symbolic link that is moved to each new edition. */
  given: string
  real: string
}

export interface Range {
  prefix: string
  /** The first name that may be wanted. */
  from: string
  isWanted(name: string): boolean
}

export class PublishedTree {
  /** By their published names, with the slash, in order. */
  readonly #roots: Map<string, Root>
  readonly #forbidden: string[]
  readonly #sorted = boundedMap<{ stamp: bigint; children: Child[] }>(KEPT_FOLDERS)

  private constructor(roots: [string, Root][], forbidden: string[]) {
    this.#roots = new Map(roots.sort(([a], [b]) => compareNames(a, b)))
    this.#forbidden = forbidden
  }

  /** `forbidden` are the folders that the server writes to. */
  static async open(folders: string[], forbidden: string[]): Promise<PublishedTree> {
    const roots = new Map<string, Root>()
    for (const folder of folders) {
      const name = `${basename(resolve(folder))}/`
      try {
        if (roots.has(name))
          throw new Error(
            'another published folder has that name. Publish a symbolic link to it, under another',
          )
        roots.set(name, {
          given: isAbsolute(folder) ? folder : process.cwd() + sep + folder,
          real: await realpath(folder),
        })
        await readdir(folder)
      } catch (error) {
        const reason =
          { ENOENT: 'there is no such folder', ENOTDIR: 'it is not a folder' }[codeOf(error) ?? ''] ??
          messageOf(error)
        throw new Error(`Cannot publish ${quoted(folder)}: ${reason}.`, { cause: error })
      }
    }
    return new PublishedTree([...roots], forbidden)
  }

  rootOf(name: string): Root | undefined {
    return this.#roots.get(name.slice(0, name.indexOf('/') + 1))
  }

  async find(name: string): Promise<PublishedFile | undefined> {
    const known = this.rootOf(name)
    const root = known && (await this.#follow(known))
    const segments = name.replace(/\/$/, '').split('/').slice(1)
    if (!root || !segments.every(isShown)) return undefined
    const path = await realpath(join(root, ...segments)).catch(unlessUnreachable)
    return path && isInside(root, path) ? look(name, path) : undefined
  }

  /** By name, a few files at a time. */
  async *walk(range: Range): AsyncGenerator<PublishedFile[]> {
    for (const [name, root] of this.#roots) {
      const real = reaches(name, range) && (await this.#follow(root))
      if (real) yield* this.#walk(name, real, real, range)
    }
  }

  /** Throws unless it is still that version, and is inside its folder whatever links were swapped in meanwhile. */
  async open(file: PublishedFile): Promise<FileHandle> {
    const wait = timeToSettle(file.stats.ctimeNs)
    if (wait > 0) await pause(wait)
    const handle = await open(file.path, constants.O_RDONLY | constants.O_NONBLOCK).catch(
      (error: unknown) => {
        if (codeOf(error) !== 'EACCES') throw unlessUnreachable(error) ?? changed(file.name)
        throw new Problem(
          'upload_damaged',
          `The server may not read ${quoted(file.name)}. Its operator must change the permissions.`,
        )
      },
    )
    try {
      const opened = await realpath(`/proc/self/fd/${handle.fd}`).catch(() =>
        realpath(file.path).catch(unlessUnreachable),
      )
      if (!opened || !isInside((this.rootOf(file.name) as Root).real, opened)) throw changed(file.name)
      await checkUnchanged(file, handle)
      return handle
    } catch (error) {
      await handle.close()
      throw error
    }
  }

  /** Where a published folder leads now. While its link is being replaced, that is where it led last. */
  async #follow(root: Root): Promise<string> {
    const real = (await realpath(root.given).catch(unlessUnreachable)) ?? root.real
    for (const folder of real === root.real ? [] : this.#forbidden)
      if (await overlap(real, folder))
        throw unavailable(
          "A published folder now leads to the server's own files. Its operator must move the link.",
        )
    root.real = real
    return real
  }

  async *#walk(
    name: string,
    root: string,
    folder: string,
    range: Range,
    isLinked = false,
  ): AsyncGenerator<PublishedFile[]> {
    const children = await this.#childrenOf(root, folder)
    let looks: Promise<PublishedFile | undefined>[] = []
    const take = async (): Promise<PublishedFile[]> => {
      const files = await Promise.all(looks)
      looks = []
      return files.filter((file) => file !== undefined)
    }
    const isTaken = (full: string): boolean =>
      full.startsWith(range.prefix) && compareNames(full, range.from) >= 0 && range.isWanted(full)
    if (!children?.length && isTaken(name)) looks.push(look(name, folder))
    // The last child before the range may be a folder that reaches into it.
    const before = countWhile(
      children?.length ?? 0,
      (at) => compareNames(name + children?.[at]?.key, range.from) < 0,
    )
    for (const { key, target } of children?.slice(Math.max(0, before - 1)) ?? []) {
      const full = name + key
      if (compareNames(full, range.prefix) > 0 && !full.startsWith(range.prefix)) break
      if (key.endsWith('/') ? !reaches(full, range) : !isTaken(full)) continue
      const path = target ?? join(folder, key.replace(/\/$/, ''))
      if (key.endsWith('/')) {
        yield await take()
        // A link to a folder above would never end, and links among folders would multiply.
        const isFollowed = !target || !(isLinked || segmentsBelow(target, folder))
        if (isFollowed) yield* this.#walk(full, root, path, range, isLinked || target !== undefined)
      } else if (looks.push(look(full, path)) === STATS_AT_ONCE) yield await take()
    }
    yield await take()
  }

  async #childrenOf(root: string, folder: string): Promise<Child[] | undefined> {
    const stamp = (await lstat(folder, { bigint: true }).catch(unlessUnreachable))?.ctimeNs
    const known = this.#sorted.get(folder)
    if (known && known.stamp === stamp) return known.children
    const isSettled = stamp !== undefined && timeToSettle(stamp) === 0
    const entries = await readdir(folder, { withFileTypes: true }).catch(unlessUnreachable)
    if (!entries || !(await mayEnter(folder))) return undefined
    const children: Child[] = []
    for (const entry of entries.filter(({ name }) => isShown(name) && name !== 'lost+found')) {
      const child = entry.isSymbolicLink() ? await followed(root, folder, entry) : childOf(entry.name, entry)
      if (child) children.push(child)
    }
    children.sort((a, b) => compareNames(a.key, b.key))
    // A link may come to lead elsewhere without any change to its folder.
    if (isSettled && children.length >= LARGE_FOLDER && !entries.some((entry) => entry.isSymbolicLink())) {
      this.#sorted.set(folder, { stamp, children })
    }
    return children
  }
}

/** To be called after each read, before its bytes are used. */
export async function checkUnchanged(file: PublishedFile, handle: FileHandle): Promise<void> {
  if (versionOf(await handle.stat({ bigint: true })) !== file.version) throw changed(file.name)
}

/** A write in the same tick of the file system's clock as the last would not show. Some tick every two seconds. */
function timeToSettle(changedAt: bigint): number {
  const tick = changedAt % 10_000_000n === 0n ? 2100 : 50
  const age = Date.now() - Number(changedAt / 1_000_000n)
  return Math.abs(age) < tick ? tick - Math.max(0, age) : 0
}

function isShown(segment: string): boolean {
  return (process.platform === 'win32' ? /^[^.\\:\0][^\\:\0]*$/ : /^[^.\0][^\0]*$/).test(segment)
}

function isInside(root: string, path: string): boolean {
  return segmentsBelow(root, path)?.every(isShown) ?? false
}

/** Whether a folder may hold names of the range. */
function reaches(folder: string, { prefix, from }: Range): boolean {
  return (
    (folder.startsWith(prefix) || prefix.startsWith(folder)) &&
    (from.startsWith(folder) || compareNames(folder, from) > 0)
  )
}

function childOf(
  name: string,
  type: Pick<Dirent, 'isFile' | 'isDirectory'>,
  target?: string,
): Child | undefined {
  if (type.isDirectory()) return { key: `${name}/`, target }
  return type.isFile() ? { key: name, target } : undefined
}

async function followed(root: string, folder: string, { name }: Dirent): Promise<Child | undefined> {
  const target = await realpath(join(folder, name)).catch(unlessUnreachable)
  const stats = target && isInside(root, target) ? await lstat(target).catch(unlessUnreachable) : undefined
  return stats && childOf(name, stats, target)
}

async function look(name: string, path: string): Promise<PublishedFile | undefined> {
  const stats = await lstat(path, { bigint: true }).catch(unlessUnreachable)
  if (!stats && basename(path).includes('\ufffd')) {
    const folder = await lstat(dirname(path), { bigint: true })
    return {
      ...fileOf(name, path, folder),
      fault: "its name is not UTF-8. The server's operator must rename it",
    }
  }
  if (!stats?.[name.endsWith('/') ? 'isDirectory' : 'isFile']()) return undefined
  const file = fileOf(name, path, stats)
  return stats.isFile() || (await mayEnter(path))
    ? file
    : { ...file, fault: 'the server may not read it. Its operator must change the permissions' }
}

async function mayEnter(folder: string): Promise<boolean> {
  return (await access(folder, constants.R_OK | constants.X_OK).then(() => true, unlessUnreachable)) ?? false
}

function unlessUnreachable(error: unknown): undefined {
  if (!UNREACHABLE.includes(codeOf(error) ?? '')) throw error
  return undefined
}
