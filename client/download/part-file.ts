/**
 * A download is written to `NAME.part`, under a lock. Every so often the file is flushed, and then a checkpoint beside it is
 * replaced with the spans that are now on disk. A later run goes on from those spans. When the content has been verified,
 * the file is flushed once more and renamed, and the checkpoint is removed.
 */
import { constants } from 'node:fs'
import { appendFile, type FileHandle, lstat, open, readdir, readFile, rm, stat } from 'node:fs/promises'
import { dirname, join } from 'node:path'
import { Appender } from '../../integrity/appender.js'
import type { Follower } from '../../integrity/follower.js'
import { markHandled } from '../../platform/concurrency.js'
import { readFully, renameFile, replaceFile, syncDirectory } from '../../platform/durable.js'
import { modeFor } from '../../platform/file-facts.js'
import { SIDE_SUFFIXES, sideStem } from '../../platform/local-names.js'
import { LockHeldError, LockLostError, lockProcess, type ProcessLock } from '../../platform/process-lock.js'
import { writeSparse } from '../../platform/sparse.js'
import { isDiskFull, unlessMissing } from '../../platform/system-error.js'
import { withSpan } from '../../protocol/spans.js'
import { quoted } from '../../protocol/text.js'
import { MiB, type Span } from '../../protocol/wire.js'
import { LocalFileError } from '../errors.js'
import type { UrlFingerprints } from './remote.js'

const VERSION = 1
const SAVE_BYTES = 32 * MiB
const SAVE_INTERVAL = 500

/** Which remote content a `.part` file is of. */
interface Origin {
  source: string
  url?: UrlFingerprints
  pageOrigin?: string
}

type Saved = Origin & { spans: Span[] }

interface Filling {
  /** Damaged bytes are being replaced, so zeros cannot be left as holes. */
  isMending: boolean
  size: number | null
}

export class PartFile {
  readonly path: string
  /** What has been written. The checkpoint trails it by one flush. */
  spans: Span[] = []
  readonly #checkpointPath: string
  readonly #scratchPath: string
  #origin: Origin | undefined
  #unsaved = { bytes: 0, since: Date.now() }
  #saving: Promise<void> | undefined
  #failure: unknown
  #mode: number | undefined
  #isGone = false

  private constructor(
    stem: string,
    private handle: FileHandle,
    private readonly lock: ProcessLock,
  ) {
    this.path = stem + SIDE_SUFFIXES.part
    this.#checkpointPath = stem + SIDE_SUFFIXES.checkpoint
    this.#scratchPath = `${this.path}.tmp~`
  }

  /** `stem`, unless somebody else's file is at its `.part`. Ours has a checkpoint or a lock beside it. */
  static async freeStem(stem: string, isOursAnyway: (path: string) => Promise<boolean>): Promise<string> {
    const other = sideStem(stem, true)
    const has = async (path: string): Promise<boolean> => (await unlessMissing(lstat(path))) !== undefined
    const { part, checkpoint, lock } = SIDE_SUFFIXES
    if ((await has(other + checkpoint)) || (await has(other + lock))) return other
    const checkpointStats = await unlessMissing(lstat(stem + checkpoint))
    if (
      checkpointStats?.size === 0 ||
      (await has(stem + lock)) ||
      (checkpointStats && (await readSaved(stem + checkpoint)))
    )
      return stem
    if (!(await has(stem + part))) return checkpointStats ? other : stem
    return (await isOursAnyway(stem + part)) ? stem : other
  }

  static async unfinishedIn(folder: string): Promise<{ stem: string; saved: Saved }[]> {
    const found = []
    for (const name of await readdir(folder).catch(() => [])) {
      if (!name.endsWith(SIDE_SUFFIXES.checkpoint)) continue
      const stem = join(folder, name.slice(0, -SIDE_SUFFIXES.checkpoint.length))
      const saved = await readSaved(join(folder, name))
      if (saved && (await unlessMissing(stat(stem + SIDE_SUFFIXES.part)))) found.push({ stem, saved })
    }
    return found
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
    for (const used of [stem, sideStem(stem, true)])
      if (await unlessMissing(stat(used + SIDE_SUFFIXES.lock))) await (await PartFile.open(used)).close()
  }

  /** How much has been written from the start without a gap. */
  get prefixLength(): number {
    return this.spans[0]?.start === 0 ? this.spans[0].end : 0
  }

  async length(): Promise<number> {
    return (await this.handle.stat()).size
  }

  /** `replaced` is the mode of the file whose place it will take. Some disks have no modes. */
  async setMode(isExecutable: boolean, replaced: number | undefined): Promise<void> {
    if (!isExecutable && replaced === undefined) return
    this.#mode = modeFor(isExecutable, replaced ?? (await this.handle.stat()).mode)
    // A later run must be able to open it.
    await this.handle.chmod(this.#mode | 0o600).catch(() => {})
  }

  /** What an earlier run left; undefined if there is no checkpoint that can be read. */
  readCheckpoint(): Promise<Saved | undefined> {
    return readSaved(this.#checkpointPath)
  }

  /**
   * For bytes that no checkpoint vouches for. After a failed flush the kernel keeps their pages, marked as
   * written, so they read back right; and on ext4 even writing them again leaves the disk without them.
   * So they move to a new file. Returns false if there is no room for that.
   */
  async renew(spans: Span[]): Promise<boolean> {
    await rm(this.#scratchPath, { force: true })
    const fresh = await open(this.#scratchPath, 'wx+', (await this.handle.stat()).mode)
    const buffer = Buffer.allocUnsafeSlow(MiB)
    try {
      for (const { start, end } of spans) {
        for (let position = start; position < end; position += MiB) {
          const bytes = buffer.subarray(0, end - position)
          await readFully(this.handle, bytes, position)
          await writeSparse(fresh, [bytes], position)
        }
      }
      await fresh.truncate(spans.at(-1)?.end)
      await this.#confirm()
    } catch (error) {
      await fresh.close()
      await rm(this.#scratchPath, { force: true })
      if (isDiskFull(error)) return false
      throw error
    }
    const old = this.handle
    this.handle = fresh
    await old.close()
    await renameFile(this.#scratchPath, this.path)
    return true
  }

  /** Goes on from `spans`. Without an `origin` to tell the content by, no progress is recorded. */
  async begin(origin: Origin | undefined, spans: Span[]): Promise<void> {
    await this.#saving
    this.#origin = origin
    this.spans = spans
    const length = await this.length()
    await this.#confirm()
    if (spans.length === 0) await rm(this.#checkpointPath, { force: true })
    // A power cut must not bring the old checkpoint back beside new bytes.
    if (spans.length === 0 && length > 0) await syncDirectory(dirname(this.path))
    const end = spans.at(-1)?.end ?? 0
    if (length > end) await this.handle.truncate(end)
  }

  /** Writes `flow` from `start` on. */
  async fill(
    flow: AsyncIterable<Buffer>,
    start: number,
    follower: Follower | undefined,
    { isMending, size }: Filling,
  ): Promise<void> {
    const onWritten = (span: Span): void => {
      this.#add(span)
      follower?.follow(this.prefixLength)
    }
    // To the whole size where that is known: an earlier run may have written further on, and that must not be cut off.
    const grow = async (length: number): Promise<void> => {
      if ((await this.length()) >= length) return
      await this.#confirm()
      await this.handle.truncate(size ?? length)
    }
    const target = {
      path: this.path,
      file: this.handle,
      follower,
      confirm: () => this.#confirm(),
      onWritten,
      grow: isMending ? undefined : grow,
    }
    const appender = new Appender(target, start)
    let writing: Promise<void> | undefined
    try {
      for await (const bytes of flow) {
        await writing
        writing = markHandled(appender.write([bytes]))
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
      await this.handle.datasync().catch((error: unknown) => {
        this.#failure = error
        throw error
      })
    }
    return markHandled(flushing())
  }

  /** To be called after `flush`. */
  async moveTo(path: string, modified: number | undefined): Promise<void> {
    if (this.#mode !== undefined) await this.handle.chmod(this.#mode).catch(() => {})
    if (modified !== undefined) await this.handle.utimes(new Date(), new Date(modified)).catch(() => {})
    await this.#confirm()
    await renameFile(this.path, path)
    this.#isGone = true
    await this.#removeCheckpoint()
    // A write-only folder cannot be flushed. On journalling file systems, flushing the file takes its name along.
    if (!(await syncDirectory(dirname(path)))) await this.handle.sync()
  }

  async remove(): Promise<void> {
    this.#isGone = true
    await this.#saving
    await this.#confirm()
    await rm(this.path, { force: true })
    await this.#removeCheckpoint()
  }

  /** Keeps the progress made, if there is any that a later run could use. */
  async close(): Promise<void> {
    try {
      await this.#saving
      if (this.#isGone || this.#failure) return
      const isOfNoUse = this.spans.length > 0 ? this.#origin === undefined : (await this.length()) === 0
      if (isOfNoUse) await this.remove()
      else if (this.#unsaved.bytes > 0) await this.#save()
    } catch {
      // The last checkpoint still holds, and the failure that brought us here matters more.
    } finally {
      // An empty checkpoint needs no room, and marks the file as ours once the lock is gone.
      if (!this.#isGone && !this.lock.lost.aborted) await appendFile(this.#checkpointPath, '').catch(() => {})
      await this.handle.close()
      await this.lock.release()
    }
  }

  #confirm(): Promise<void> {
    return this.lock.confirm().catch((error: unknown) => {
      if (!(error instanceof LockLostError)) throw error
      throw new LocalFileError('locked', this.path, `Another download has taken ${quoted(this.path)} over.`)
    })
  }

  async #removeCheckpoint(): Promise<void> {
    await Promise.all([this.#checkpointPath, this.#scratchPath].map((path) => rm(path, { force: true })))
  }

  async #save(): Promise<void> {
    const { spans } = this
    const origin = this.#origin
    this.#unsaved = { bytes: 0, since: Date.now() }
    await this.handle.datasync()
    if (origin === undefined) return
    await replaceFile(this.#checkpointPath, JSON.stringify({ version: VERSION, ...origin, spans }), {
      scratch: this.#scratchPath,
      confirm: () => this.#confirm(),
    })
  }
}

async function readSaved(path: string): Promise<Saved | undefined> {
  try {
    const { version, spans, ...origin } = JSON.parse(await readFile(path, 'utf8'))
    const isSound = ({ start, end }: Span): boolean =>
      Number.isSafeInteger(start) && Number.isSafeInteger(end) && 0 <= start && start < end
    return version === VERSION && typeof origin.source === 'string' && spans.every(isSound)
      ? { ...origin, spans: (spans as Span[]).reduce(withSpan, []) }
      : undefined
  } catch {
    return undefined
  }
}
