import { createHash } from 'node:crypto'
import {
  type BigIntStats,
  closeSync,
  constants,
  fstatSync,
  lstatSync,
  openSync,
  readdirSync,
  readlinkSync,
  readSync,
} from 'node:fs'
import { sep } from 'node:path'
import { type Facts, factsOf } from '../../../platform/file-facts.js'
import { type PlainError, plainError } from '../../../platform/system-error.js'
import { compareNames } from '../../../protocol/tree.js'

/** The facts of this many come with a folder's names. */
const FIRST_FACTS = 2000

export type Found = Facts | { kind: 'unreadable'; error: PlainError }

export interface Listing {
  /** Sorted as paths are, so a folder's ends in a slash. */
  names: string[]
  found: Found[]
  /** Those of its first subfolders, in order. */
  inner: Listing[]
}

/** Subfolders are listed along with it until `ahead` entries have been, since a call costs more than a small folder. */
export function list({ folder, ahead }: { folder: string; ahead: number }): Listing {
  let left = ahead
  const enter = (path: string): Listing => {
    const names = readdirSync(path, { withFileTypes: true }).map((entry) =>
      entry.isDirectory() ? `${entry.name}/` : entry.name,
    )
    names.sort(compareNames)
    left -= 1 + names.length
    const listing: Listing = {
      names,
      found: stat({ folder: path, names: names.slice(0, FIRST_FACTS) }),
      inner: [],
    }
    try {
      for (const name of names)
        if (left > 0 && name.endsWith('/')) listing.inner.push(enter(path + sep + name.slice(0, -1)))
    } catch {
      // Listing that one by itself shows why.
    }
    return listing
  }
  return enter(folder)
}

export function stat({ folder, names }: { folder: string; names: string[] }): Found[] {
  return names.map((name) => {
    try {
      return factsOf(
        lstatSync(folder + sep + (name.endsWith('/') ? name.slice(0, -1) : name), { bigint: true }),
      )
    } catch (error) {
      return { kind: 'unreadable', error: plainError(error) }
    }
  })
}

export interface Wanted {
  path: string
  size: number
  identity: string
  isLink: boolean
}

/**
 * Each file's SHA-256, and with `keep` the contents one after another. A file that cannot be read, or is not
 * as it was found, has none: handling it by itself shows why.
 */
export function read({ files, keep }: { files: Wanted[]; keep: boolean }): {
  sums: (string | undefined)[]
  bytes?: Uint8Array
} {
  // One byte more shows a file that is longer than it says.
  const bytes = Buffer.allocUnsafeSlow(
    1 + files.reduce((length, { size }) => (keep ? length + size : Math.max(length, size)), 0),
  )
  let start = 0
  const sums = files.map((file) => {
    const room = bytes.subarray(start, start + file.size + 1)
    if (keep) start += file.size
    try {
      const length = file.isLink ? readlinkSync(file.path, 'buffer').copy(room) : readInto(room, file)
      return length === file.size
        ? createHash('sha256').update(room.subarray(0, length)).digest('hex')
        : undefined
    } catch {
      return undefined
    }
  })
  return { sums, bytes: keep ? bytes : undefined }
}

function readInto(room: Buffer, { path, identity }: Wanted): number | undefined {
  const descriptor = openSync(path, constants.O_RDONLY | constants.O_NONBLOCK | constants.O_NOFOLLOW)
  try {
    const length = readSync(descriptor, room)
    const stats: BigIntStats = fstatSync(descriptor, { bigint: true })
    return factsOf(stats).identity === identity ? length : undefined
  } finally {
    closeSync(descriptor)
  }
}
