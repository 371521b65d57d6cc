import { UsageError } from '../errors.js'
import type { Feed } from './attempt.js'
import type { Survey } from './survey.js'
import type { Payload } from './tus-server.js'

/** Where an upload's bytes come from. Offsets count from the upload's own start. */
export interface Slices extends Pick<Feed, 'ready' | 'acknowledged'> {
  /** Where in the file that start is. */
  readonly origin: number
  /**
   * The bytes from `offset`, up to `end` at most. The server has everything before `offset`, unless this `isPiece`.
   * Then its first checksum begins at `offset`, and not at the block's start.
   */
  next(offset: number, end: number, signal: AbortSignal, isPiece?: boolean): Promise<Slice>
  /** The server says that the last slice did not match its checksums. */
  noteMismatch?(): void
}

export interface Slice extends Pick<Payload, 'length' | 'sums' | 'total'> {
  /** It comes with the checksums. */
  survey?: Survey
  chunks(): AsyncIterable<Buffer> | Iterable<Buffer>
  /** Its request has been answered, so no socket has its chunks any more. */
  release?(): void
}

/** An item of a caller's stream. */
export function bytesOf(item: unknown): Uint8Array {
  if (item instanceof Uint8Array) return item
  if (typeof item === 'string') return Buffer.from(item)
  throw new UsageError('A stream must yield bytes or strings.')
}
