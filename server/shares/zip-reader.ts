import { crc32 } from 'node:zlib'
import { yieldIfLong } from '../../platform/cooperate.js'
import { Problem } from '../../protocol/problems.js'
import { quoted } from '../../protocol/text.js'
import { LIMITS, MiB } from '../../protocol/wire.js'
import type { Reader, Store } from '../../storage/store.js'
import type { Upload } from '../../storage/upload.js'
import { checkedReader } from '../damage/checked-reader.js'
import type { Damage } from '../damage/damage.js'
import type { Contents } from './listing.js'
import { directoryHeader, endRecords, localHeader, type SharedEntry } from './zip-format.js'

/** How much of a run of small files is read at once. */
const READ_AHEAD = MiB

/** A stretch of the ZIP: headers, or the content of an entry. */
type Piece = { start: number; end: number } & (
  | { bytes: Buffer; entry?: undefined }
  | { entry: SharedEntry; bytes?: undefined }
)

export function zipSize({ tree: { end } }: Contents): number {
  return end.offset + end.directory + endRecords(end).length
}

function isShared(entry: SharedEntry, upload: Upload | undefined): upload is Upload {
  return upload?.createdAt === entry.createdAt && !upload.retired
}

/** Throws unless `upload` is still the entry's file, and can be read. */
export function checkShared(entry: SharedEntry, upload: Upload | undefined): asserts upload is Upload {
  if (!isShared(entry, upload)) throw deleted(entry)
  if (upload.failure)
    throw new Problem(
      upload.failure.code,
      `${quoted(entry.name)} is damaged on the server. Ask its sender for a new link.`,
    )
}

function deleted({ name }: SharedEntry): Problem {
  return new Problem(
    'link_expired',
    `${quoted(name)} has been deleted or changed since this link was made. Open the link in a browser for the rest, or ask its sender for a new one.`,
  )
}

/** Reads a share as a ZIP from any position. Nothing is stored: the listing says where every byte is. */
export class ZipReader implements Reader {
  #pieces: Piece[] = []
  #index = 0
  #small = new Map<string, Buffer>()
  #large: { id: string; reader: Reader } | undefined

  constructor(
    private readonly store: Store,
    private readonly damage: Damage,
    private readonly listing: Contents,
  ) {}

  async read(buffer: Buffer, position: number, end: number): Promise<void> {
    for (let done = 0; done < buffer.length; ) {
      const piece = await this.#pieceAt(position + done)
      const from = position + done - piece.start
      const target = buffer.subarray(done, done + piece.end - piece.start - from)
      const bytes = piece.bytes ?? (await this.#smallContent(piece.entry, end))
      if (bytes) bytes.copy(target, 0, from)
      else
        await (await this.#readerOf(piece.entry as SharedEntry)).read(
          target,
          from,
          Math.min(end, piece.end) - piece.start,
        )
      done += target.length
    }
  }

  close(): void {
    this.#large?.reader.close()
    this.#large = undefined
  }

  async #pieceAt(position: number): Promise<Piece> {
    if (position < (this.#pieces[this.#index]?.start ?? 0)) this.#index = 0
    while ((this.#pieces[this.#index]?.end ?? Number.POSITIVE_INFINITY) <= position) this.#index++
    const known = this.#pieces[this.#index]
    if (known && known.start <= position) return known
    this.#pieces = await this.#piecesAround(position)
    this.#index = 0
    return this.#pieceAt(position)
  }

  /** One page's entries, or its part of the directory, or the records at the end. */
  async #piecesAround(position: number): Promise<Piece[]> {
    const { pages, end } = this.listing.tree
    const headers = (start: number, bytes: Buffer): Piece => ({ start, end: start + bytes.length, bytes })
    if (position >= end.offset + end.directory) return [headers(end.offset + end.directory, endRecords(end))]
    const isDirectory = position >= end.offset
    const index = pages.findLastIndex(
      (page) => (isDirectory ? end.offset + page.directory : page.offset) <= position,
    )
    const page = pages[index] as (typeof pages)[number]
    const [pieces, directory]: [Piece[], Buffer[]] = [[], []]
    for (const entry of await this.listing.page(index)) {
      await yieldIfLong()
      const header = headers(pieces.at(-1)?.end ?? page.offset, localHeader(entry))
      pieces.push(header, { start: header.end, end: header.end + entry.size, entry })
      if (isDirectory) directory.push(directoryHeader(entry, header.start))
    }
    return isDirectory ? [headers(end.offset + page.directory, Buffer.concat(directory))] : pieces
  }

  /** Undefined for a file that must be read by itself. */
  async #smallContent(entry: SharedEntry, end: number): Promise<Buffer | undefined> {
    if (entry.size > LIMITS.batchFileSize || this.#large?.id === entry.id) return undefined
    if (!this.#small.has(entry.id)) {
      const limit = Math.min(end, (this.#pieces[this.#index] as Piece).start + READ_AHEAD)
      const ahead = this.#pieces
        .slice(this.#index)
        .flatMap((piece) => (piece.entry && piece.start < limit ? piece.entry : []))
      const files = await this.store.readMany(ahead.map(({ id }) => id))
      this.#small = new Map(
        ahead.flatMap((entry, index) => {
          const file = files[index]
          return file && isShared(entry, file.upload) && crc32(file.content) === entry.crc
            ? [[entry.id, file.content]]
            : []
        }),
      )
    }
    return this.#small.get(entry.id)
  }

  async #readerOf(entry: SharedEntry): Promise<Reader> {
    if (this.#large?.id === entry.id) return this.#large.reader
    this.close()
    const upload = await this.store.get(entry.id)
    checkShared(entry, upload)
    this.#large = { id: entry.id, reader: checkedReader(this.store, this.damage, upload) }
    return this.#large.reader
  }
}
