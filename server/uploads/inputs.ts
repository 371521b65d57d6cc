/** What a protocol's adapter hands to the upload core. */

import type { Readable } from 'node:stream'
import type { Summary, Upload } from '../../storage/upload.js'
import type { Caller } from '../access/caller.js'
import type { Party } from '../fairness/party.js'
import type { HookRequest } from '../hooks/payload.js'

export interface Sender {
  caller: Caller
  /** The request as hooks describe it. */
  request?: HookRequest
  /** Takes the headers that the `pre-create` hook wants in the answer. */
  onHookHeaders?(headers: Record<string, string>): void
  /** Hears of retired versions that were deleted to make room for this request. */
  onGaveWay?: (versions: Summary[]) => void
}

/** An upload as its sender describes it. */
export type Draft = Pick<Upload, 'size' | 'metadata' | 'metadataHeader' | 'concat' | 'isOpen' | 'digests'> & {
  /** Makes the creation safe to repeat: this sender gets the same upload again for the same key. */
  key?: string
  /** A SHA-256. If the sender has a file with it whose bytes can be shared, the upload is created whole. */
  twin?: string
}

export interface Body {
  stream: Readable
  /** Whose share of the buffers it takes. */
  party: Party
  /** Undefined if it shows only at the end. */
  length?: number
  /** The CRC-32 of each block that it touches, from the block's start to its end or the body's. */
  blockSums?: number[]
  check?: BodyCheck
  /** Nobody else sees its chunks, so each can be freed after use. */
  ownsChunks?: boolean
  /** Called once nothing stands in its way. */
  onWanted?(): void
  /** Hears of each offset that is on disk. */
  onCommit?(upload: Upload): void
}

/** A check over a whole body. */
export interface BodyCheck {
  /** If so, no byte of the body can be trusted before its end. */
  readonly isExpected: boolean
  add(chunk: Buffer): void
  /** To be called when the body has ended. */
  verify(): void
}

export interface Append {
  /** Where the sender takes the upload to be. */
  offset: number
  /** The whole length, if the request says it. */
  size?: number
  body: Body
  /** The body's end is the upload's. */
  isLast?: boolean
}
