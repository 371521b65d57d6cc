import type { FileRecord } from '../../protocol/record.js'

/** What a server tells its host program. Each event fires on the server that did the work, and is not stored. */
export interface LonghaulEvents {
  /** An upload exists. */
  created: [file: FileRecord]
  /** More of an upload is on disk. */
  progress: [file: FileRecord]
  /** A file is whole and its SHA-256 is known. */
  finished: [file: FileRecord]
  /** With `deliverTo`: a finished file is at `path`. */
  delivered: [file: FileRecord, path: string]
  /** A file did not match its declared SHA-256, or has been found damaged. */
  failed: [file: FileRecord]
  /** An upload or file was deleted, retired by a mirror, or expired. */
  terminated: [file: FileRecord]
}
