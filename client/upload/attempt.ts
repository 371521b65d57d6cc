import type { Response } from '../http/messages.js'
import type { Payload } from './tus-server.js'

/** Where an upload's requests come from. */
export interface Feed {
  /** In bytes a second. */
  rateLimit: number
  /** Set if much of it may be copied from a file that the server has. */
  hasBase?: boolean
  /** Makes ready the request from `offset`, which is to put about `size` on the wire. With `limit` it is a piece, and ends by there. */
  next(offset: number, size: number, limit?: number): Promise<Attempt>
  /** For a stream: how far its bytes are at hand, and whether there will be no more. */
  ready?(): { end: number; isAll: boolean }
  acknowledged?(offset: number): void
  show(position: number): void
}

export interface Attempt {
  /** How many of the file's bytes it carries, and about how many it puts on the wire. */
  length: number
  cost: number
  /** Has `request` send it, and tells `onSent` how much of `length` has left. Returns how much of that was copies or holes. */
  send(
    request: (payload: Payload) => Promise<{ answer: Response }>,
    onSent: (bytes: number) => void,
  ): Promise<number>
  succeeded?(spared: number, milliseconds: number): void
  /** Returns true if the next request will do without what caused `error`. */
  failed(error: unknown): boolean
}
