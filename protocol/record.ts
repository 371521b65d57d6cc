/** What the `/api` routes answer with. */

/** `verifying` means that every byte is on disk and the SHA-256 is still being computed. */
export type FileState = 'receiving' | 'verifying' | 'ready' | 'failed'

export interface FileRecord {
  id: string
  /** The name given at upload, or the id if there was none. It is text, never a safe path. */
  name: string
  /** Null while the length is deferred. */
  size: number | null
  /** How many bytes are on disk. */
  offset: number
  state: FileState
  /** Lower-case hex, once the state is `ready`. */
  sha256: string | null
  type: string
  owner: string | null
  createdAt: string
  expiresAt: string | null
  metadata: Record<string, string>
  /** Set on a part that waits to be joined into a file. */
  partial?: true
  /** Why the state is `failed`. */
  failure?: string
}

export interface FilePage {
  files: FileRecord[]
  /** Pass it back for the next page; null on the last. */
  cursor: string | null
}

/** One line of the answer to a verification. Only the last has `sha256` and `damagedBlocks`. */
export interface VerificationLine {
  checked: number
  sha256?: string
  damagedBlocks?: number[]
}
