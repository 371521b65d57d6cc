/**
 * One file on its way into a folder. A browser shows what was written only once the file is closed, and opening one again
 * copies it. So a large file comes as parts, each closed after a few seconds, which a reload keeps. At the end they are
 * copied into the file, and its SHA-256 is taken of what was read back.
 */

import { checkedBlocks, sumsOf } from '../../client/download/checked-blocks.js'
import type { Remote } from '../../client/download/remote.js'
import type { Sink } from '../../client/download/run.js'
import { giveBack } from '../../client/transfer/buffers.js'
import type { Transfer } from '../../client/transfer/transfer.js'
import { gapsIn, lengthOf, withSpan } from '../../protocol/spans.js'
import { BLOCK_SIZE, blockCount, blockOf, MiB, type Span } from '../../protocol/wire.js'
import { piecesOf } from '../reading.js'
import { newSha256 } from '../upload/hashers.js'
import { type Place, READ_SIZE } from './target.js'
import { crc32, sha256Of } from './without-node.js'

/** A file up to this size is written in one go. */
const WORTH_PARTS = 8 * MiB
const PART = { milliseconds: 4000, bytes: 512 * MiB }

type Part = Span & { file: File }

export class FolderSink implements Sink {
  readonly #size: number
  /** Of the folder that the parts are in, beside the file. */
  readonly #partsName: string
  #output: FileSystemWritableFileStream | undefined

  constructor(
    private readonly transfer: Transfer,
    private readonly remote: Remote,
    private readonly place: Place,
  ) {
    this.#size = remote.size as number
    this.#partsName = `longhaul-${sha256Of(new TextEncoder().encode(remote.version)).slice(0, 16)}.part`
  }

  async open(): Promise<number> {
    return lengthOf(await this.#parts())
  }

  async fill(): Promise<{ size: number; sha256: string }> {
    const { call, gauge } = this.transfer
    const size = this.#size
    const kept = (await this.#parts()).reduce<Span[]>(withSpan, [])
    gauge.reset(lengthOf(kept), size)
    if (size > WORTH_PARTS) for (const gap of gapsIn(kept, size)) await this.#fetchParts(gap)
    const { folder, name } = this.place
    const output = await (await folder.getFileHandle(name, { create: true })).createWritable()
    this.#output = output
    const hash = await newSha256()
    let written = 0
    for await (const bytes of size > WORTH_PARTS
      ? this.#readParts()
      : this.#blocks({ start: 0, end: size })) {
      call.signal.throwIfAborted()
      const writing = output.write(bytes)
      hash.update(bytes)
      written += bytes.length
      await writing
    }
    return { size: written, sha256: hash.end() }
  }

  /** Drops the parts that have changed on the disk. */
  async mend(nth: number): Promise<boolean> {
    await this.abandon()
    if (nth > 1) return false
    for (const { start, end, file } of await this.#parts()) {
      const expected = await sumsOf(
        this.transfer.call,
        this.remote.longhaul as NonNullable<Remote['longhaul']>,
        blockOf(start),
        blockCount(end),
      )
      const sums: number[] = []
      for (let at = 0; at < file.size; at += BLOCK_SIZE)
        sums.push(crc32(new Uint8Array(await file.slice(at, at + BLOCK_SIZE).arrayBuffer())))
      if (String(sums) !== String(expected)) await (await this.#partsFolder()).removeEntry(file.name)
    }
    return true
  }

  /** Gives the proven file its content. */
  async commit(): Promise<void> {
    await this.#output?.close()
    this.#output = undefined
    if (this.#size > WORTH_PARTS)
      await this.place.folder.removeEntry(this.#partsName, { recursive: true }).catch(() => {})
  }

  /** Leaves no empty file under the name. The parts stay. */
  async abandon(): Promise<void> {
    const output = this.#output
    this.#output = undefined
    await output?.abort().catch(() => {})
    if (output) await this.place.folder.removeEntry(this.place.name).catch(() => {})
  }

  async *#blocks({ start, end }: Span): AsyncGenerator<Uint8Array<ArrayBuffer>> {
    const borrowed: Buffer[] = []
    yield* checkedBlocks(this.transfer, this.remote, start, end, borrowed) as AsyncGenerator<
      Buffer<ArrayBuffer>
    >
    giveBack(borrowed)
  }

  async #fetchParts(gap: Span): Promise<void> {
    const folder = await this.#partsFolder(true)
    let position = gap.start
    let part: { output: FileSystemWritableFileStream; start: number; since: number } | undefined
    try {
      for await (const block of this.#blocks(gap)) {
        part ??= {
          output: await (await folder.getFileHandle(String(position), { create: true })).createWritable(),
          start: position,
          since: performance.now(),
        }
        await part.output.write(block)
        position += block.length
        if (
          position < gap.end &&
          position - part.start < PART.bytes &&
          performance.now() - part.since < PART.milliseconds
        )
          continue
        await part.output.close()
        part = undefined
      }
    } finally {
      // What had come before a pause or a failure is kept.
      await part?.output.close().catch(() => {})
    }
  }

  async *#readParts(): AsyncGenerator<Uint8Array<ArrayBuffer>> {
    this.transfer.gauge.verifying()
    for (const { file } of await this.#parts()) yield* piecesOf(file, READ_SIZE)
  }

  /** In order. One that was never closed is empty. */
  async #parts(): Promise<Part[]> {
    const folder = this.#size > WORTH_PARTS ? await this.#partsFolder().catch(() => undefined) : undefined
    const all: Part[] = []
    for await (const handle of folder?.values() ?? []) {
      if (handle.kind !== 'file' || !/^\d+$/.test(handle.name)) continue
      const file = await (handle as FileSystemFileHandle).getFile()
      all.push({ start: Number(handle.name), end: Number(handle.name) + file.size, file })
    }
    const sound: Part[] = []
    for (const part of all.sort((a, b) => a.start - b.start)) {
      const isWhole =
        part.start % BLOCK_SIZE === 0 &&
        (part.end === this.#size || (part.end % BLOCK_SIZE === 0 && part.end < this.#size))
      if (isWhole && part.end > part.start && part.start >= (sound.at(-1)?.end ?? 0)) sound.push(part)
      else await folder?.removeEntry(part.file.name)
    }
    return sound
  }

  #partsFolder(create = false): Promise<FileSystemDirectoryHandle> {
    return this.place.folder.getDirectoryHandle(this.#partsName, { create })
  }
}
