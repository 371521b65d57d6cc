import { type BigIntStats, constants } from 'node:fs'
import { type FileHandle, open, stat } from 'node:fs/promises'
import { readFully } from '../../platform/durable.js'
import { attributesOf, factsOf, identityOf } from '../../platform/file-facts.js'
import { unlessMissing } from '../../platform/system-error.js'
import type { Metadata } from '../../protocol/metadata.js'
import { quoted } from '../../protocol/text.js'
import { LocalFileError } from '../errors.js'

/** The file is not what it was when it was opened. */
export class SourceChanged extends Error {}

/**
 * A local file, watched for changes while it is sent. A new size, inode or modification time is a change.
 * Any other difference, such as the ctime that a hard link moves, is only a touch: the content decides.
 */
export class SourceFile {
  readonly size: number
  readonly modified: number
  /** What the server keeps of it beside its content. */
  readonly attributes: Metadata
  /** Changes with every write, even one that restores the size and the modification time. */
  readonly identity: string
  /** It was opened so soon after a write that another could leave its identity as it is. */
  readonly isYoung: boolean
  /** Unset once a new modification time has proved to mean nothing. */
  trustsTime = true
  /** Set if it may change with no sign at all, as through a memory map. */
  isDistrusted = false

  private constructor(
    readonly path: string,
    private readonly handle: FileHandle,
    private readonly stats: BigIntStats,
  ) {
    this.size = Number(stats.size)
    this.modified = Number(stats.mtimeMs)
    this.identity = identityOf(stats)
    const facts = factsOf(stats)
    this.attributes = attributesOf(facts)
    this.isYoung = facts.isYoung
  }

  static async open(path: string): Promise<SourceFile> {
    // Without O_NONBLOCK, opening a named pipe would wait for its writer.
    const handle = await open(path, constants.O_RDONLY | constants.O_NONBLOCK)
    const stats = await handle.stat({ bigint: true })
    if (stats.isFile()) return new SourceFile(path, handle, stats)
    await handle.close()
    const advice = stats.isDirectory()
      ? 'a folder, not a file'
      : 'not a regular file. Send its content as a stream'
    throw new LocalFileError('unreadable', path, `${quoted(path)} is ${advice}.`)
  }

  async read(buffer: Buffer, position: number): Promise<Buffer> {
    if ((await readFully(this.handle, buffer, position)) < buffer.length) throw new SourceChanged()
    return buffer
  }

  /** Throws if it has changed. */
  async wasTouched(): Promise<boolean> {
    const stats = await unlessMissing(stat(this.path, { bigint: true }))
    const { size, ino, mtimeNs } = this.stats
    if (stats?.size !== size || stats.ino !== ino || (this.trustsTime && stats.mtimeNs !== mtimeNs))
      throw new SourceChanged()
    return identityOf(stats) !== this.identity
  }

  /** Whether only a second reading can show that what was sent is of one version. Throws if it has changed. */
  async needsRereading(): Promise<boolean> {
    return (await this.wasTouched()) || this.isDistrusted
  }

  /** Files that the system makes up as they are read, like those in /proc, report sizes that mean nothing. */
  async hasTrueSize(): Promise<boolean> {
    const last = Math.max(0, this.size - 1)
    const read = await readFully(this.handle, Buffer.alloc(2), last)
    return last + read === this.size || identityOf(await this.handle.stat({ bigint: true })) !== this.identity
  }

  stream(): AsyncIterable<Buffer> {
    return this.handle.createReadStream({ start: 0, autoClose: false }).iterator({ destroyOnReturn: false })
  }

  close(): Promise<void> {
    return this.handle.close()
  }
}
