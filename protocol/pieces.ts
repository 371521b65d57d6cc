/** Pieces: bytes of an upload that are sent ahead of its offset, over many connections. */
import { KiB, MiB, type Span } from './wire.js'

export const PIECES = {
  /** How far past the offset a piece may end. */
  window: 512 * MiB,
  /** The least that our clients allow a connection. They cut shorter ones only near an end or a gap. */
  shortest: 16 * KiB,
  /** A shorter one takes more room than its length, so once `tinyCount` of them wait, only those that close a gap are taken. */
  tiny: 4 * KiB,
  tinyCount: 4,
  /** The most bytes that one piece may stand for. */
  longest: 8 * MiB,
  /** How many may wait in one window. */
  count: 4096,
} as const

/** The answer to a piece. Only what lies before `offset` is acknowledged; what is `held` beyond it can still be lost. */
export interface WindowState {
  offset: number
  held: Span[]
}
