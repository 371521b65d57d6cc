/**
 * What lets an encrypted upload resume: its key, and a digest of each block that was ever encrypted under it. A digest is on
 * disk before its block leaves, so no later run can send other content under the same nonces. One file holds both, so
 * that the key is never found without the digests.
 */
import { type FileHandle, open, readFile, rm } from 'node:fs/promises'
import { dirname } from 'node:path'
import { markHandled } from '../../platform/concurrency.js'
import { syncDirectory, writeFully } from '../../platform/durable.js'
import { unlessMissing } from '../../platform/system-error.js'
import { BLOCK_SIZE, blockCount } from '../../protocol/wire.js'
import { SourceChanged } from '../upload/source-file.js'

const VERSION = 1
const DIGEST_SIZE = 16
/** Flushing begins ahead of need, so that a request seldom waits for it. */
const FLUSH_EVERY = 8

export interface Terms {
  size: number
  identity: string
  recipients: string
  /** Both in base64. */
  head: string
  fileKey: string
}

export class Journal {
  readonly #digests: Buffer
  #count: number
  #durable = 0
  #flushing: Promise<void> | undefined

  private constructor(
    readonly terms: Terms,
    digests: Buffer,
    /** Undefined if nothing is kept, and so the key dies with this process. */
    private readonly file?: { handle: FileHandle; start: number },
  ) {
    this.#digests = Buffer.alloc(Math.max(1, blockCount(terms.size)) * DIGEST_SIZE)
    this.#count = Math.floor(digests.copy(this.#digests) / DIGEST_SIZE)
  }

  static inMemory(terms: Terms): Journal {
    return new Journal(terms, Buffer.alloc(0))
  }

  static async create(path: string, terms: Terms): Promise<Journal> {
    await rm(path, { force: true })
    const handle = await open(path, 'wx', 0o600)
    const line = Buffer.from(`${JSON.stringify({ version: VERSION, ...terms })}\n`)
    try {
      await writeFully(handle, [line], 0)
      await handle.datasync()
      await syncDirectory(dirname(path))
      return new Journal(terms, Buffer.alloc(0), { handle, start: line.length })
    } catch (error) {
      await handle.close()
      await rm(path, { force: true })
      throw error
    }
  }

  /** Undefined if there is none that can be read. */
  static async open(path: string): Promise<Journal | undefined> {
    const content = (await unlessMissing(readFile(path))) ?? Buffer.alloc(0)
    const start = content.indexOf('\n') + 1
    try {
      const { version, ...terms } = JSON.parse(content.toString('utf8', 0, start))
      return version === VERSION
        ? new Journal(terms, content.subarray(start), { handle: await open(path, 'r+'), start })
        : undefined
    } catch {
      return undefined
    }
  }

  /** How many of the plain bytes have digests. */
  get reach(): number {
    return Math.min(this.terms.size, this.#count * BLOCK_SIZE)
  }

  /** Blocks come in order, so one is either known or the next. */
  readonly guard = (block: number, digest: Buffer): void => {
    const known = this.#digests.subarray(block * DIGEST_SIZE, (block + 1) * DIGEST_SIZE)
    if (block === this.#count) {
      digest.copy(known)
      if (++this.#count - this.#durable >= FLUSH_EVERY) void this.#flush()
    } else if (block > this.#count || !known.equals(digest.subarray(0, DIGEST_SIZE)))
      throw new SourceChanged()
  }

  /** Returns once the digests of the plain bytes before `position` are on disk. After one failure it always throws. */
  async secure(position: number): Promise<void> {
    while (this.#durable < Math.min(this.#count, Math.max(1, blockCount(position)))) await this.#flush()
  }

  async close(): Promise<void> {
    await this.#flushing?.catch(() => {})
    await this.file?.handle.close()
  }

  /** A run's first flush writes an earlier run's digests again, which may have reached only the page cache. */
  #flush(): Promise<void> {
    const write = async (count: number): Promise<void> => {
      if (this.file)
        await writeFully(
          this.file.handle,
          [this.#digests.subarray(this.#durable * DIGEST_SIZE, count * DIGEST_SIZE)],
          this.file.start + this.#durable * DIGEST_SIZE,
        )
      await this.file?.handle.datasync()
      this.#durable = count
      this.#flushing = undefined
    }
    this.#flushing ??= markHandled(write(this.#count))
    return this.#flushing
  }
}
