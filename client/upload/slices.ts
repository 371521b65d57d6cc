import { UsageError } from '../errors.js'
import type { Survey } from './survey.js'
import type { Payload } from './target.js'

/** Where an upload's bytes come from. Offsets count from the upload's own start. */
export interface Slices {
  /** Where in the file that start is. */
  readonly origin: number
  /** The bytes from `offset`, up to `end` at most. The server has everything before `offset`. */
  next(offset: number, end: number, signal: AbortSignal): Promise<Slice>
  /** The server says that the last slice did not match its checksums. */
  doubt?(): void
}

export interface Slice extends Pick<Payload, 'length' | 'sums' | 'total'> {
  /** It comes with the checksums. */
  survey?: Survey
  chunks(): AsyncIterable<Buffer> | Iterable<Buffer>
}

/** An item of a caller's stream. */
export function bytesOf(item: unknown): Uint8Array {
  if (item instanceof Uint8Array) return item
  if (typeof item === 'string') return Buffer.from(item)
  throw new UsageError('A stream must yield bytes or strings.')
}
