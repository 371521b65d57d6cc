import type { Span } from '../protocol/wire.js'
import type { Quota } from './quota.js'

export interface Piece extends Span {
  /** From `Window.stage`. */
  key: string
  /** The CRC-32 of its part of each block. */
  sums: number[]
}

/**
 * Where pieces wait, apart from their upload, until the holder of its lease appends them. Any server may add to it.
 * Nothing here is durable, and all of it goes when the lease does.
 */
export interface Window {
  isOpen(): Promise<boolean>
  /** In order. None once it is closed. */
  pieces(): Promise<Piece[]>
  /** Has an upload of unknown length count against `quotas` as `length` long, or throws as `Store.create` does. */
  reserve(length: number, quotas: Quota[]): Promise<void>
  /** Stores up to `length` bytes, and returns their key. It tells `onWritten` of chunks that it has done with. */
  stage(
    length: number,
    content: AsyncIterable<Buffer[]>,
    onWritten: (chunks: Buffer[]) => void,
  ): Promise<string>
  /** False, with nothing changed, if it overlaps another or the window is closed. */
  add(piece: Piece): Promise<boolean>
  /** Fills `buffer` from `position` within the piece. */
  read(key: string, buffer: Buffer, position: number): Promise<void>
  /** Also for staged bytes that were never added. It never fails: what it misses is cleared away later. */
  drop(keys: string[]): Promise<void>
  /** Tells the holder to look again. `isAwaited` if a sender waits for the offset. Delivery is not guaranteed. */
  nudge(isAwaited: boolean): void
  onNudge(listener: (isAwaited: boolean) => void): () => void
}
