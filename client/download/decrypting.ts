import type { Transfer } from '../transfer/transfer.js'
import type { Filled } from './fill-part.js'
import type { PartFile } from './part-file.js'
import type { Remote } from './remote.js'

/** A remote file whose key is known. Sizes are of the plain content, and each SHA-256 is of the encrypted file. */
export interface Decrypting {
  readonly size: number | null
  content(): AsyncGenerator<Buffer, string | undefined>
  fill(part: PartFile): Promise<Filled>
  sha256Of(path: string, size: number): Promise<string>
  close(): Promise<void>
}

export type Decrypt = (transfer: Transfer, remote: Remote) => Promise<Decrypting>
