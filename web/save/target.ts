/** The folder that the receiver chose. Nothing in it is ever replaced: a file that is in the way keeps its name. */

import { distinctName } from '../../protocol/guests.js'
import { insideOnly, type TreeEntry } from '../../protocol/tree.js'
import { MiB } from '../../protocol/wire.js'
import { piecesOf } from '../reading.js'
import { newSha256 } from '../upload/hashers.js'

export const READ_SIZE: number = 4 * MiB

export type Wanted = Pick<TreeEntry, 'id' | 'name' | 'size' | 'sha256' | 'kind'>

/** Where a file goes. */
export interface Place {
  folder: FileSystemDirectoryHandle
  name: string
  /** Set if it, or one of its folders, could not have its own name. */
  savedAs: string | undefined
  isThere: boolean
}

interface Folder {
  handle: FileSystemDirectoryHandle
  path: string
}

export class SaveFolder {
  readonly #folders = new Map<string, Promise<Folder>>()
  /** Ids by paths as a disk that ignores case sees them. */
  readonly #claims = new Map<string, string>()

  constructor(root: FileSystemDirectoryHandle) {
    this.#folders.set('', Promise.resolve({ handle: root, path: '' }))
  }

  /** Makes it, and the folders above it. `path` ends in a slash. */
  folderAt(path: string): Promise<Folder> {
    const known = this.#folders.get(path)
    if (known) return known
    const start = path.lastIndexOf('/', path.length - 2) + 1
    const making = this.folderAt(path.slice(0, start)).then(async (parent) => {
      const own = path.slice(start, -1)
      const make = async (name: string): Promise<Folder> => ({
        handle: await parent.handle.getDirectoryHandle(name, { create: true }),
        path: `${parent.path}${name}/`,
      })
      return make(own).catch((error: unknown) =>
        isRefusedName(error) ? make(plain(own)) : Promise.reject(error),
      )
    })
    this.#folders.set(path, making)
    return making
  }

  async placeOf(file: Wanted): Promise<Place> {
    const path = insideOnly(file.name)
    const start = path.lastIndexOf('/') + 1
    const folder = await this.folderAt(path.slice(0, start))
    const own = path.slice(start)
    const suffixed = distinctName(own, (file.sha256 ?? file.id).replace(/\W/g, ''))
    for (const name of [own, suffixed, plain(own), plain(suffixed)]) {
      const key = (folder.path + name).normalize().toLowerCase()
      if ((this.#claims.get(key) ?? file.id) !== file.id) continue
      this.#claims.set(key, file.id)
      const state = await stateOf(folder.handle, name, file)
      const savedAs = folder.path + name === file.name ? undefined : folder.path + name
      if (state !== 'taken') return { folder: folder.handle, name, savedAs, isThere: state === 'same' }
      this.#claims.delete(key)
    }
    throw new Error('Other files are in its way. Choose an empty folder.')
  }
}

/** An empty file counts as free: the browser makes one before it writes, and a reload leaves it. */
async function stateOf(
  folder: FileSystemDirectoryHandle,
  name: string,
  { size, sha256 }: Wanted,
): Promise<'free' | 'same' | 'taken'> {
  let there: File
  try {
    there = await (await folder.getFileHandle(name)).getFile()
  } catch (error) {
    if ((error as Error).name === 'NotFoundError') return 'free'
    if (isRefusedName(error)) return 'taken'
    throw error
  }
  if (there.size !== size) return there.size === 0 ? 'free' : 'taken'
  const hash = await newSha256()
  for await (const bytes of piecesOf(there, Math.min(READ_SIZE, size + 1))) hash.update(bytes)
  return hash.end() === sha256 ? 'same' : 'taken'
}

/** The browser finds the name unsafe, or something of the other kind has it. */
function isRefusedName(error: unknown): boolean {
  return ['TypeError', 'TypeMismatchError', 'InvalidModificationError'].includes((error as Error).name)
}

/** A name that every system takes. Browsers also refuse some endings, such as `.lnk`. */
function plain(name: string): string {
  const safe = [...name.replace(/[\p{C}<>:"\\|?*~]|^[\s.]|[\s.]$/gu, '_')].slice(-60).join('')
  return safe === name ? `_${name}_` : safe
}
