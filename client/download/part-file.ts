import { constants } from 'node:fs'
import { type FileHandle, open, readFile, rename, rm, stat } from 'node:fs/promises'
import { dirname } from 'node:path'
import { Appender } from '../../integrity/appender.js'
import type { Follower } from '../../integrity/follower.js'
import { awaitedLater } from '../../platform/concurrency.js'
import { replaceFile, syncDirectory } from '../../platform/durable.js'
import { LockHeldError, lockProcess, type ProcessLock } from '../../platform/process-lock.js'
import { unlessMissing } from '../../platform/system-error.js'
import { quoted } from '../../protocol/text.js'
import { MiB, type Span } from '../../protocol/wire.js'
import { LocalFileError } from '../errors.js'
import { SIDE_SUFFIXES } from './local-names.js'
import { withSpan } from './spans.js'

const VERSION = 1
const SAVE_BYTES = 32 * MiB
const SAVE_INTERVAL = 500

interface Saved {
  /** Which remote content the spans are of. */
  source: string
  spans: Span[]
}

/** `NAME.part`, and the checkpoint that says which of its bytes have reached the disk. */
export class PartFile {
  readonly path: string
  /** What has been written. The checkpoint trails it by one flush. */
  spans: Span[] = []
  readonly #checkpointPath: string
  readonly #scratchPath: string
  readonly #handle: FileHandle
  readonly #lock: ProcessLock
  #source: string | undefined
  #unsaved = { bytes: 0, since: Date.now() }
  #saving: Promise<void> | undefined
  #failure: unknown
  #isGone = false

  private constructor(stem: string, handle: FileHandle, lock: ProcessLock) {
    this.path = stem + SIDE_SUFFIXES.part
    this.#checkpointPath = stem + SIDE_SUFFIXES.checkpoint
    this.#scratchPath = `${this.path}.tmp~`
    this.#handle = handle
    this.#lock = lock
  }

  static async open(stem: string): Promise<PartFile> {
    const path = stem + SIDE_SUFFIXES.part
    const lock = await lockProcess(stem + SIDE_SUFFIXES.lock).catch((error: unknown) => {
      if (!(error instanceof LockHeldError)) throw error
      throw new LocalFileError(
        'locked',
        path,
        `${quoted(path)} is in use by another download (${error.message}). Wait for it, or stop it.`,
      )
    })
    try {
      return new PartFile(
        stem,
        await open(path, constants.O_RDWR | constants.O_CREAT | constants.O_NOFOLLOW),
        lock,
      )
    } catch (error) {
      await lock.release()
      throw error
    }
  }

  /** Clears away what a run left that was killed just after it had moved its file into place. */
  static async tidy(stem: string): Promise<void> {
    if (await unlessMissing(stat(stem + SIDE_SUFFIXES.lock))) await (await PartFile.open(stem)).close()
  }

  /** How much has been written from the start without a gap. */
  get prefixLength(): number {
    return this.spans[0]?.start === 0 ? this.spans[0].end : 0
  }

  async length(): Promise<number> {
    return (await this.#handle.stat()).size
  }

  /** What an earlier run left; undefined if there is no checkpoint that can be read. */
  async readCheckpoint(): Promise<Saved | undefined> {
    try {
      const { version, source, spans } = JSON.parse(await readFile(this.#checkpointPath, 'utf8'))
      const isSound = ({ start, end }: Span): boolean =>
        Number.isSafeInteger(start) && Number.isSafeInteger(end) && 0 <= start && start < end
      return version === VERSION && spans.every(isSound)
        ? { source, spans: (spans as Span[]).reduce(withSpan, []) }
        : undefined
    } catch {
      return undefined
    }
  }

  /** Goes on from `spans`. Without a `source` to tell the content by, no checkpoint is kept. */
  async begin(source: string | undefined, spans: Span[]): Promise<void> {
    await this.#saving
    this.#source = source
    this.spans = spans
    if (spans.length === 0) await rm(this.#checkpointPath, { force: true })
    const end = spans.at(-1)?.end ?? 0
    if ((await this.length()) > end) await this.#handle.truncate(end)
  }

  /** Writes `flow` from `start` on. With `isOnlyFlow`, the follower may be fed from memory. */
  async fill(
    flow: AsyncIterable<Buffer>,
    start: number,
    follower: Follower,
    isOnlyFlow: boolean,
  ): Promise<void> {
    const onWritten = (span: Span): void => {
      this.#add(span)
      follower.follow(this.prefixLength)
    }
    const target = {
      path: this.path,
      file: this.#handle,
      follower: isOnlyFlow ? follower : undefined,
      onWritten,
    }
    const appender = new Appender(target, start)
    let writing: Promise<void> | undefined
    try {
      for await (const bytes of flow) {
        await writing
        writing = awaitedLater(appender.write([bytes]))
      }
    } finally {
      await Promise.resolve(writing).finally(() => appender.close())
    }
  }

  #add(span: Span): void {
    this.spans = withSpan(this.spans, span)
    this.#unsaved.bytes += span.end - span.start
    if (this.#failure) throw this.#failure
    if (
      this.#saving ||
      (this.#unsaved.bytes < SAVE_BYTES && Date.now() - this.#unsaved.since < SAVE_INTERVAL)
    )
      return
    this.#saving = this.#save().then(
      () => {
        this.#saving = undefined
      },
      // After a failed flush, a later one that succeeds proves nothing about these bytes.
      (error: unknown) => {
        this.#failure = error
      },
    )
  }

  /** Starts the last flush, so that it runs while the hash catches up. */
  flush(): Promise<void> {
    const flushing = async (): Promise<void> => {
      await this.#saving
      if (this.#failure) throw this.#failure
      await this.#handle.datasync().catch((error: unknown) => {
        this.#failure = error
        throw error
      })
    }
    return awaitedLater(flushing())
  }

  /** To be called after `flush`. */
  async moveTo(path: string, modified: number | undefined): Promise<void> {
    if (modified !== undefined) await this.#handle.utimes(new Date(), new Date(modified)).catch(() => {})
    await rename(this.path, path)
    this.#isGone = true
    await this.#removeCheckpoint()
    await syncDirectory(dirname(path))
  }

  async remove(): Promise<void> {
    this.#isGone = true
    await this.#saving
    await Promise.all([rm(this.path, { force: true }), this.#removeCheckpoint()])
  }

  /** Keeps the progress made, if there is any that a later run could use. */
  async close(): Promise<void> {
    try {
      await this.#saving
      if (this.#isGone || this.#failure) return
      const isOfNoUse = this.spans.length > 0 ? this.#source === undefined : (await this.length()) === 0
      if (isOfNoUse) await this.remove()
      else if (this.#unsaved.bytes > 0) await this.#save()
    } catch {
      // The last checkpoint still holds, and the failure that brought us here matters more.
    } finally {
      await this.#handle.close()
      await this.#lock.release()
    }
  }

  async #removeCheckpoint(): Promise<void> {
    await Promise.all([this.#checkpointPath, this.#scratchPath].map((path) => rm(path, { force: true })))
  }

  async #save(): Promise<void> {
    const { spans } = this
    const source = this.#source
    this.#unsaved = { bytes: 0, since: Date.now() }
    await this.#handle.datasync()
    if (source === undefined) return
    await replaceFile(this.#checkpointPath, JSON.stringify({ version: VERSION, source, spans }), {
      scratch: this.#scratchPath,
    })
  }
}
