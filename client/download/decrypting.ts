import type { Transfer } from '../transfer/transfer.js'
import type { PartFile } from './part-file.js'
import type { Remote } from './remote.js'
import type { Sink } from './run.js'

/** The bytes are the caller's again once it returns. */
export type Write = (bytes: Buffer) => Promise<void>

/** A remote file whose key is known. Sizes are of the plain content, and each SHA-256 is of the encrypted file. */
export interface Decrypting {
  readonly size: number | null
  writeTo(write: Write): ReturnType<Sink['fill']>
  sinkOf(part: PartFile): Sink
  sha256Of(path: string, size: number): Promise<string>
  close(): Promise<void>
}

export type Decrypt = (transfer: Transfer, remote: Remote) => Promise<Decrypting>
