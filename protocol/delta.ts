/** What both ends say to each other about sending only what is missing. */
import { blockCount, type Span } from './wire.js'

/** `auto` is where it pays. */
export type Compress = 'auto' | 'on' | 'off'

/** A span of a file that is also in its base, at `from`. */
export interface Copy extends Span {
  from: number
}

/** A file that is about to be sent. */
export interface BaseQuery {
  name?: string
  /** With the checksums of its `sampledBlocks`. */
  size?: number
  samples?: number[]
  sha256?: string
}

export interface BaseAnswer {
  /** The sender's version under that name. */
  version?: { id: string; size: number }
  /** A file of the sender's with that SHA-256. */
  twin?: string
  /** One of the sender's files has that size and those samples, so the SHA-256 is worth computing. */
  mayHaveTwin: boolean
}

export function sampledBlocks(size: number): number[] {
  const last = blockCount(size) - 1
  return [...new Set([0, last >> 1, last])]
}
