/** Folders of the server's own machine, offered where they lie. */
import { createHash } from 'node:crypto'
import { setMaxListeners } from 'node:events'
import { crc32 } from 'node:zlib'
import { forEachLimited, markHandled, Wakeup } from '../../platform/concurrency.js'
import { readFully } from '../../platform/durable.js'
import { isProblem, Problem } from '../../protocol/problems.js'
import { packSums } from '../../protocol/sums.js'
import { formatSize, messageOf, quoted } from '../../protocol/text.js'
import { compareNames } from '../../protocol/tree.js'
import { LIMITS } from '../../protocol/wire.js'
import { COMPARE, searchFor } from '../listing.js'
import { shuttingDown } from '../locks.js'
import type { ActiveTransfer, ListPosition, ListQuery, OnDemandHashing, Reader, WholeFile } from '../store.js'
import { nameOf, type Upload } from '../upload.js'
import { Digests } from './digests.js'
import { changed, idOf, nameIn, type PublishedFile, uploadOf } from './file.js'
import { Hasher } from './hasher.js'
import { checkUnchanged, PublishedTree } from './tree.js'

const AT_ONCE = 8
/** How long the outcome of hashing is kept for those who are waiting to hear it. */
const LINGER = 15_000
const HASHING_TIMEOUT = 5000

export class Published implements OnDemandHashing {
  readonly #hasher: Hasher
  readonly #stop = new AbortController()
  readonly #failures = new Map<string, Upload['failure']>()
  readonly #passes = new Map<string, { done: Promise<void>; progressBefore: number }>()

  private constructor(
    private readonly tree: PublishedTree,
    private readonly digests: Digests,
    private readonly onChange: (upload: Upload) => void,
  ) {
    setMaxListeners(0, this.#stop.signal)
    this.#hasher = new Hasher(tree, digests, this.#stop.signal)
  }

  static async open(
    folders: string[],
    forbidden: string[],
    cache: string,
    onChange: (upload: Upload) => void,
  ): Promise<Published> {
    return new Published(await PublishedTree.open(folders, forbidden), await Digests.open(cache), onChange)
  }

  covers(name: string): boolean {
    return this.tree.rootOf(name) !== undefined
  }

  async get(id: string): Promise<Upload | undefined> {
    const file = await this.#find(id)
    return file && this.#uploadOf(file)
  }

  /** With `withKinds`, empty folders too. */
  async list(
    { name, prefix = '', search, after, order, limit }: ListQuery,
    withKinds: boolean,
  ): Promise<Upload[]> {
    const pattern = searchFor(search)
    const compare = COMPARE[order]
    const isWanted = (other: string): boolean =>
      other === (name ?? other) && (withKinds || !other.endsWith('/')) && (pattern?.test(other) ?? true)
    const first = name ?? prefix
    const from = order === 'name' && after && compareNames(after.name, first) > 0 ? after.name : first
    const positionOf = (file: PublishedFile): ListPosition & { file: PublishedFile } => ({
      file,
      name: file.name,
      createdAt: Number(file.stats.ctimeMs),
      id: idOf(file),
    })
    let found: ReturnType<typeof positionOf>[] = []
    for await (const files of this.tree.walk({ prefix: first, from, isWanted })) {
      found.push(...files.map(positionOf).filter((position) => !after || compare(position, after) > 0))
      if (order === 'name' && found.length >= limit) break
      if (found.length > 2 * limit) found = found.sort(compare).slice(0, limit)
    }
    const uploads: Upload[] = []
    for (const { file } of found.sort(compare).slice(0, limit)) uploads.push(await this.#uploadOf(file))
    return uploads
  }

  async openReader(upload: Upload): Promise<Reader> {
    const file = await this.#fileOf(upload)
    const handle = await this.tree.open(file)
    return {
      read: async (buffer, position) => {
        const length = await readFully(handle, buffer, position)
        await checkUnchanged(file, handle)
        if (length < buffer.length) throw changed(file.name)
      },
      close: () => void handle.close().catch(() => {}),
    }
  }

  /** A small file is hashed as it is read. It leaves out what does not fit `room` bytes. */
  async readMany(ids: string[], room: number): Promise<Map<string, WholeFile>> {
    const files = new Map<string, WholeFile>()
    let left = room
    await forEachLimited(ids, AT_ONCE, async (id) => {
      const file = await this.#find(id)
      if (!file?.stats.isFile() || file.size > Math.min(left, LIMITS.batchFileSize)) return
      left -= file.size
      const content = await this.#contentOf(file).catch(() => undefined)
      if (!content) return
      const known = await this.digests.find(file)
      const digest = known ?? {
        sha256: createHash('sha256').update(content).digest('hex'),
        tailSum: crc32(content),
      }
      if (!known) await this.digests.keep(file, digest)
      files.set(id, { upload: uploadOf(file, digest), content })
    })
    return files
  }

  async readSums(upload: Upload, first: number, end: number): Promise<Buffer> {
    const file = await this.#fileOf(upload)
    const kept = upload.sha256 ? await this.digests.readSums(file, first, end) : undefined
    return kept ?? Buffer.from(packSums(await this.#hasher.sums(file, first, end)))
  }

  start(upload: Upload): void {
    if (!upload.published || upload.sha256 || upload.failure) return
    const hash = async (): Promise<void> => {
      const file = await this.#fileOf(upload)
      this.onChange(uploadOf(file, await this.#hasher.digest(file)))
    }
    hash().catch((error: unknown) => {
      if (isProblem(error, 'not_found') || this.#stop.signal.aborted) return
      const detail =
        error instanceof Problem
          ? error.message
          : `The server cannot read ${quoted(nameOf(upload))}: ${messageOf(error)}.`
      this.#failures.set(upload.id, { code: 'upload_damaged', detail })
      setTimeout(() => this.#failures.delete(upload.id), LINGER).unref()
    })
  }

  async finishAll(names: string[]): Promise<void> {
    const key = JSON.stringify(names)
    const pass = this.#passes.get(key) ?? {
      done: this.#hashEach(names, key),
      progressBefore: this.#hasher.progress,
    }
    this.#passes.set(key, pass)
    const timeout = new Wakeup()
    const isDone = await Promise.race([
      pass.done.then(() => true),
      timeout.wait(undefined, HASHING_TIMEOUT),
    ]).finally(() => timeout.wake())
    if (isDone) return
    const detail = `The server is making checksums of published files, and has read ${formatSize(this.#hasher.progress - pass.progressBefore)}.`
    throw new Problem('verifying', detail, { headers: { 'retry-after': '1' } })
  }

  async finish(id: string): Promise<Upload> {
    const file = await this.#find(id)
    if (!file) throw changed(nameIn(id))
    return uploadOf(file, await this.#hasher.digest(file))
  }

  noteTransfers(transfers: ActiveTransfer[]): void {
    this.#hasher.noteTransfers(transfers)
  }

  close(): Promise<void> {
    this.#stop.abort(shuttingDown())
    return this.#hasher.close()
  }

  #hashEach(names: string[], key: string): Promise<void> {
    const hashEach = async (): Promise<void> => {
      for (const prefix of names) {
        const isWanted = (name: string): boolean => name === prefix || /(^|\/)$/.test(prefix)
        for await (const files of this.tree.walk({ prefix, from: prefix, isWanted }))
          await Promise.all(files.filter(({ size }) => size > 0).map((file) => this.#hasher.digest(file)))
      }
    }
    const startedAt = Date.now()
    // Whoever was told to wait must find it done when they come back.
    const forget = (): void => {
      if (Date.now() - startedAt < HASHING_TIMEOUT) this.#passes.delete(key)
      else setTimeout(() => this.#passes.delete(key), LINGER).unref()
    }
    return markHandled(hashEach().finally(forget))
  }

  async #find(id: string): Promise<PublishedFile | undefined> {
    const file = await this.tree.find(nameIn(id))
    return file && idOf(file) === id ? file : undefined
  }

  async #fileOf(upload: Upload): Promise<PublishedFile> {
    const file = await this.#find(upload.id)
    if (!file) throw changed(nameOf(upload))
    return file
  }

  async #uploadOf(file: PublishedFile): Promise<Upload> {
    const upload = uploadOf(file, await this.digests.find(file))
    const failure = this.#failures.get(upload.id)
    return failure ? { ...upload, failure } : upload
  }

  async #contentOf(file: PublishedFile): Promise<Buffer> {
    const handle = await this.tree.open(file)
    const content = Buffer.alloc(file.size)
    try {
      await readFully(handle, content, 0)
      await checkUnchanged(file, handle)
      return content
    } finally {
      await handle.close()
    }
  }
}
