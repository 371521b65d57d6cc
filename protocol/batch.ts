/**
 * Many small files in one request. The body is the manifest's length in 4 bytes, its SHA-256 in 32, the
 * manifest as JSON, and then each file's content in the manifest's order.
 */
import type { Metadata } from './metadata.js'
import type { EntryKind } from './tree.js'

export const BATCH_CONTENT_TYPE = 'application/vnd.longhaul.batch'
export const BATCH_PREFIX = 36
/** In the answer to a batch read, each file's content follows its length in 4 bytes, or this in its place. */
export const NOT_IN_BATCH = 0xffffffff

export interface BatchManifest {
  /** For every file. */
  metadata?: Metadata
  files: BatchFile[]
}

export interface BatchFile {
  name: string
  size: number
  sha256: string
  metadata?: Metadata
  /** A folder is empty and its name ends in a slash. A link's content is its target. */
  kind?: EntryKind
  /** The id of a file that has taken this name's place. It makes this a new version, even of the same content. */
  after?: string
  /** Its content is left out, to be taken from a file of the sender's that has this SHA-256. */
  held?: true
}

export interface BatchAnswer {
  /** `name` is set if a file is stored under another name than it was sent with. */
  files: ({ id: string; name?: string } | { status: number; code: string; detail: string })[]
  /** How many of the batch's bytes the sender had on the server already. */
  known?: number
}
