/**
 * Reads and writes each upload's files: FileStore's layout, made durable and recoverable. A record is written to the scratch
 * directory, flushed, and renamed into place once its data is on disk. Loading one compares it with the data and the
 * checkpoint, and either mends what a crash has left or reports the upload as damaged.
 */
import { readFile, type Stats } from 'node:fs'
import { stat, truncate, unlink } from 'node:fs/promises'
import { join } from 'node:path'
import { promisify } from 'node:util'
import { crc32 } from 'node:zlib'
import { FileConfigstore, FileStore } from '@tus/file-store'
import {
  readFully,
  renameFile,
  replaceFile,
  syncDirectory,
  withFile,
  writeSynced,
} from '../../platform/durable.js'
import { codeOf, unlessFull, unlessMissing } from '../../platform/system-error.js'
import { Thread } from '../../platform/thread.js'
import { unpackSums } from '../../protocol/sums.js'
import { BLOCK_SIZE, blockOf } from '../../protocol/wire.js'
import type { WholeFile } from '../store.js'
import { damaged, newUpload, type Summary, stateOf } from '../upload.js'
import type { jobs } from './batch-worker.js'
import { type Checkpoint, CheckpointFile } from './checkpoint-file.js'
import { type Layout, REMOVED_SUFFIX } from './layout.js'
import { type DiskUpload, fromRecordFile, parseRecordFile, recordTextOf } from './record-format.js'
import type { Twin } from './sharing.js'

// The callback form takes half the time of the promise form on small files.
const readText = promisify(readFile)

export class Records extends FileStore {
  /** How many changes are under way. */
  writing = 0
  readonly #layout: Layout
  readonly #beforeSave: (id: string) => Promise<void>
  readonly #thread = new Thread<typeof jobs>(new URL('./batch-worker.js', import.meta.url))

  constructor(layout: Layout, beforeSave: (id: string) => Promise<void>) {
    super({ directory: layout.root, configstore: new FileConfigstore(layout.root) })
    this.#layout = layout
    this.#beforeSave = beforeSave
  }

  /** The record appears last, so a crash leaves no upload rather than one without its bytes. */
  async add(upload: DiskUpload, content: Buffer | Twin = Buffer.alloc(0)): Promise<void> {
    const layout = this.#layout
    const place = async (): Promise<void> => {
      // What a crash has left here may be a link to another upload's file, which writing to it would destroy.
      await unlessMissing(unlink(layout.data(upload.id)))
      if (Buffer.isBuffer(content)) return writeSynced(layout.data(upload.id), content)
      await renameFile(content.checkpoint, layout.checkpoint(upload.id))
      await renameFile(content.data, layout.data(upload.id))
      await syncDirectory(layout.root)
    }
    await layout.confirm()
    try {
      await this.save(upload, place)
    } catch (error) {
      await this.remove(upload.id)
      throw error
    }
  }

  /** The same steps as `add`, each taken for all the files before the next. */
  addMany(files: WholeFile[]): Promise<void> {
    const layout = this.#layout
    const ids = files.map(({ upload }) => upload.id)
    return this.#change(async () => {
      for (const id of ids) await this.#beforeSave(id)
      await layout.scratchFile()
      const records = files.map(({ upload }) => recordTextOf(upload))
      const sizes = files.map(({ content }) => content.length)
      const bytes = Buffer.allocUnsafeSlow(sizes.reduce((sum, size) => sum + size, 0))
      files.reduce((start, { content }) => start + content.copy(bytes, start), 0)
      const { root } = layout
      try {
        await this.#thread.call('stage', { root, ids, records, sizes, bytes }, [bytes.buffer as ArrayBuffer])
        await layout.confirm()
        await this.#thread.call('commit', { root, ids })
        await syncDirectory(root)
        await layout.confirm()
      } catch (error) {
        await layout.confirm()
        await this.#thread.call('undo', { root, ids })
        throw error
      }
    })
  }

  async readMany(ids: string[]): Promise<(WholeFile | undefined)[]> {
    const { records, sizes, bytes } = await this.#thread.call('read', { root: this.#layout.root, ids })
    let end = 0
    return ids.map((id, index) => {
      const [text, size = 0] = [records[index], sizes[index]]
      end += size
      const record = text ? parseRecordFile(text) : undefined
      return (
        record && { upload: fromRecordFile(id, record), content: Buffer.from(bytes.buffer, end - size, size) }
      )
    })
  }

  /** The record takes effect only once `alongside` has succeeded. */
  save(upload: DiskUpload, alongside?: () => Promise<void>): Promise<void> {
    const { confirm } = this.#layout
    return this.#change(async () => {
      await this.#beforeSave(upload.id)
      const scratch = await this.#layout.scratchFile(alongside && upload.id)
      const text = recordTextOf(upload)
      await replaceFile(this.#layout.record(upload.id), text, { scratch, alongside, confirm })
    })
  }

  /** The record is first moved aside, which ends the upload in one step and tells the next start to finish the job. */
  override remove(id: string): Promise<void> {
    const layout = this.#layout
    const moveRecord = async (): Promise<string> => {
      await layout.scratchFile()
      const removed = join(layout.scratch, id + REMOVED_SUFFIX)
      await renameFile(layout.record(id), removed)
      return removed
    }
    return this.#change(async () => {
      // On a full disk it stays until last, so that a crash leaves something that can be seen and deleted again.
      const record = await moveRecord().catch(() => layout.record(id))
      for (const path of [layout.data(id), layout.checkpoint(id), record]) {
        await layout.confirm()
        await unlessMissing(unlink(path))
      }
      await syncDirectory(layout.root)
    })
  }

  async #change(work: () => Promise<void>): Promise<void> {
    await this.#layout.confirm()
    this.writing++
    await work().finally(() => this.writing--)
  }

  /** It mends what a crash left, so nothing may be writing to the upload. `recall` is asked if the record is lost. */
  async load(id: string, recall: () => Promise<Summary | undefined>): Promise<DiskUpload | undefined> {
    const [text, data] = await Promise.all([this.#readRecord(id), unlessMissing(stat(this.#layout.data(id)))])
    const record = text === undefined ? undefined : parseRecordFile(text)
    if (!record) {
      // With nothing left of it, it has been deleted.
      if (!data?.isFile() && text === undefined) return undefined
      const known = await recall()
      if (!data?.isFile()) return known && withoutRecord(id, undefined, known)
      const wasUpload = known || text !== undefined || (await this.#has(this.#layout.checkpoint(id)))
      return wasUpload ? withoutRecord(id, data, known) : undefined
    }
    if (!record.longhaul) return data?.isFile() ? this.#adopt(id) : undefined

    let upload = fromRecordFile(id, record)
    // A crash between claiming parts and recording their file leaves claims that nothing backs.
    if (upload.joinedInto && !(await this.#has(this.#layout.record(upload.joinedInto)))) {
      upload = { ...upload, joinedInto: undefined }
    }
    if (upload.failure || upload.joinedInto) return upload
    if (!data) return damaged(upload, 'its data file is missing')
    if (stateOf(upload) === 'receiving') {
      upload = { ...upload, ...(await this.#readProgress(upload)) }
      // Without a length, no quota counts what a killed server had written past the offset.
      if (upload.size === null && data.size > upload.offset) {
        await this.#layout.confirm()
        await truncate(this.#layout.data(id), upload.offset)
      }
    }
    const isShort = !upload.joinedFrom && data.size < upload.offset
    return isShort ? damaged(upload, `its data file holds ${data.size} of ${upload.offset} bytes`) : upload
  }

  async #has(path: string): Promise<boolean> {
    return (await unlessMissing(stat(path))) !== undefined
  }

  async #readRecord(id: string): Promise<string | undefined> {
    try {
      return await unlessMissing(readText(this.#layout.record(id), 'utf8'))
    } catch (error) {
      if (['EIO', 'EISDIR', 'EACCES'].includes(codeOf(error) ?? '')) return ''
      throw error
    }
  }

  /** Takes on an upload that stock FileStore wrote. Its offset there is the file's length. */
  async #adopt(id: string): Promise<DiskUpload> {
    const found = fromRecordFile(id, await this.getUpload(id))
    const offset = Math.min(found.offset, found.size ?? found.offset)
    const tail = Buffer.allocUnsafe(offset % BLOCK_SIZE)
    // Windows flushes only through a handle that may write.
    await withFile(this.#layout.data(id), process.platform === 'win32' ? 'r+' : 'r', async (data) => {
      await data.datasync()
      await readFully(data, tail, offset - tail.length)
    })
    const inherited = offset === found.size || undefined
    const upload: DiskUpload = { ...found, offset, tailSum: crc32(tail), unsummed: true, inherited }
    await this.save(upload)
    return upload
  }

  #readProgress(upload: DiskUpload): Promise<Checkpoint | undefined> {
    return unlessMissing(
      CheckpointFile.use(this.#layout.checkpoint(upload.id), 'r+', async (file) => {
        const slot = await file.read()
        const { offset, tailSum, activeAt } = slot && slot.offset >= upload.offset ? slot : upload
        const known = { offset, tailSum, activeAt }
        const progress = slot && !slot.isAlone ? known : await this.#recover(upload, file, known)
        // The slot may be in the page cache alone, and after a failed flush only a new write gets it out.
        await this.#layout.confirm()
        if (progress.offset > upload.offset) await file.write(progress).catch(unlessFull(() => file.sync()))
        return progress
      }),
    )
  }

  /** With a slot broken, goes on from what is known for as long as the data matches the block checksums. */
  async #recover(upload: DiskUpload, file: CheckpointFile, known: Checkpoint): Promise<Checkpoint> {
    const first = blockOf(known.offset)
    const block = Buffer.allocUnsafe(BLOCK_SIZE)
    const matching = await withFile(this.#layout.data(upload.id), 'r', async (data) => {
      const length = Math.min((await data.stat()).size, upload.size ?? Number.POSITIVE_INFINITY)
      const sums = unpackSums(await file.readSums(first, Math.max(first, blockOf(length))))
      for (const [index, sum] of sums.entries()) {
        await readFully(data, block, (first + index) * BLOCK_SIZE)
        if (crc32(block) !== sum) return index
      }
      return sums.length
    })
    if (matching === 0) return known
    return { offset: (first + matching) * BLOCK_SIZE, tailSum: 0, activeAt: Date.now() }
  }
}

/** A damaged upload that keeps its place under its name, if that is `known`. */
function withoutRecord(id: string, data: Stats | undefined, known: Summary | undefined): DiskUpload {
  const modified = Math.floor(data?.mtimeMs ?? Date.now())
  let upload = newUpload(id, { createdAt: modified, activeAt: modified, isRecordLost: true })
  if (known) {
    const { name, owner, invitation, kind, size, sha256, createdAt, sequence, finishedAt, retired } = known
    // A crash may have cost the note of its end.
    const isWhole = finishedAt !== undefined || (size > 0 && data?.size === size)
    const facts = { name, owner, invitation, kind, sha256, createdAt, sequence, finishedAt, retired }
    upload = { ...upload, ...facts, ...(isWhole && { size, offset: size }) }
  }
  return damaged(upload, 'its record cannot be read')
}
