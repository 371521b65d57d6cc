/**
 * The finished files of a large directory, in one file that is never changed: blocks of rows in each order,
 * then the packed ids, fingerprints and ids of retired files, then a table of contents, and in the last 8 bytes that table's length and CRC-32.
 */
import { type FileHandle, open } from 'node:fs/promises'
import { crc32 } from 'node:zlib'
import { readFully, withFile, writeFully } from '../../../platform/durable.js'
import { COMPARE, ORDERS, type Order } from '../../listing.js'
import type { Usage } from '../../quota.js'
import type { ListPosition } from '../../store.js'
import { type Entry, entryIn, firstAfter, type Row, rowOf, type Selection, Totals } from './entry.js'
import { Fingerprints } from './fingerprints.js'
import { IdSet } from './id-set.js'

/** Version 2 lacks sequences and retired files, and is read as it is. */
const VERSION = 3
const BLOCK_ROWS = 256
const MOST_OWNERS = 8

interface Extent {
  start: number
  length: number
  sum: number
}

/** Its position is its first row's. The rest lets a walk pass it by unread. */
export interface Block extends Extent, ListPosition {
  oldest: number
  /** Among its retired files: the first sequence of a retirement, and the first end of one. */
  retired?: { sequence: number; until: number }
  owners?: (string | null)[]
}

interface Contents {
  version: number
  blocks: Record<Order, Block[]>
  ids?: Extent
  /** The fingerprints. */
  marks?: Extent
  retiredIds?: Extent
  totals: [string, Usage][]
}

interface Sets {
  ids: IdSet
  fingerprints: Fingerprints
  retiredIds: IdSet
}

export class SnapshotDamaged extends Error {}

export class Snapshot {
  static readonly EMPTY: Snapshot = new Snapshot(
    undefined,
    { version: VERSION, blocks: { name: [], newest: [] }, totals: [] },
    { ids: new IdSet(), fingerprints: new Fingerprints(), retiredIds: new IdSet() },
  )
  readonly ids: IdSet
  readonly fingerprints: Fingerprints
  readonly retiredIds: IdSet
  readonly totals: Totals
  readonly #blocks: Contents['blocks']

  private constructor(
    private readonly file: FileHandle | undefined,
    contents: Contents,
    { ids, fingerprints, retiredIds }: Sets,
  ) {
    this.#blocks = contents.blocks
    this.ids = ids
    this.fingerprints = fingerprints
    this.retiredIds = retiredIds
    this.totals = new Totals(contents.totals)
  }

  static async open(path: string): Promise<Snapshot> {
    const file = await open(path, 'r')
    try {
      const end = (await file.stat()).size - 8
      const last = Buffer.alloc(8)
      await readFully(file, last, end)
      const length = Math.min(end, last.readUInt32BE(0))
      const contents: Contents = JSON.parse(
        String(await read(file, { start: end - length, length, sum: last.readUInt32BE(4) })),
      )
      if (![2, VERSION].includes(contents.version)) throw new SnapshotDamaged()
      const [ids, fingerprints, retiredIds] = await Promise.all(
        [contents.ids, contents.marks, contents.retiredIds].map((extent) => extent && read(file, extent)),
      )
      return new Snapshot(file, contents, {
        ids: new IdSet(ids),
        fingerprints: new Fingerprints(fingerprints),
        retiredIds: new IdSet(retiredIds),
      })
    } catch (error) {
      await file.close()
      throw error
    }
  }

  async select(selection: Selection): Promise<Entry[]> {
    const { order, owner, when } = selection.query
    const blocks = this.#blocks[order]
    const found: Entry[] = []
    for (const block of blocks.slice(
      selection.start ? Math.max(0, firstAfter(blocks, selection.start, order) - 1) : 0,
    )) {
      if (owner !== undefined && block.owners && !block.owners.includes(owner)) continue
      if (when === 'retired' && !block.retired) continue
      if (!selection.collect(await this.#entriesOf(block), found)) break
    }
    return found
  }

  /** The entries of each block that `isWanted`, which is asked only when the block's turn has come. */
  async *entries(isWanted: (block: Block) => boolean = () => true): AsyncGenerator<Entry[]> {
    for (const block of this.#blocks.newest) if (isWanted(block)) yield await this.#entriesOf(block)
  }

  /** Writes the next snapshot. Blocks that no change falls into are copied unread. */
  async writeChanged(path: string, removed: Entry[], added: Entry[]): Promise<Snapshot> {
    const ids = this.ids.changed(
      removed.map(({ id }) => id),
      added.map(({ id }) => id),
    )
    const fingerprints = this.fingerprints.changed(removed, added)
    const retiredAmong = (entries: Entry[]): string[] =>
      entries.flatMap(({ id, retired }) => (retired ? id : []))
    const retiredIds = this.retiredIds.changed(retiredAmong(removed), retiredAmong(added))
    const totals = new Totals(this.totals.byAccount)
    for (const entry of removed) totals.add(entry, -1)
    for (const entry of added) totals.add(entry, 1)
    const contents: Contents = {
      version: VERSION,
      blocks: { name: [], newest: [] },
      totals: [...totals.byAccount],
    }
    await withFile(
      path,
      'w',
      async (file) => {
        let position = 0
        const append = async (bytes: Buffer, sum = crc32(bytes)): Promise<Extent> => {
          await writeFully(file, [bytes], position)
          position += bytes.length
          return { start: position - bytes.length, length: bytes.length, sum }
        }
        for (const order of ORDERS)
          for await (const [block, bytes] of this.#changedBlocks(order, removed, added))
            contents.blocks[order].push({ ...block, ...(await append(bytes)) })
        contents.ids = await append(ids.packed)
        contents.marks = await append(fingerprints.packed)
        contents.retiredIds = await append(retiredIds.packed)
        const { length, sum } = await append(Buffer.from(JSON.stringify(contents)))
        const last = Buffer.alloc(8)
        last.writeUInt32BE(sum, last.writeUInt32BE(length))
        await append(last)
        await file.datasync()
      },
      0o600,
    )
    return new Snapshot(await open(path, 'r'), contents, { ids, fingerprints, retiredIds })
  }

  async close(): Promise<void> {
    await this.file?.close()
  }

  async *#changedBlocks(
    order: Order,
    removed: Entry[],
    added: Entry[],
  ): AsyncGenerator<[Omit<Block, keyof Extent>, Buffer]> {
    const blocks = this.#blocks[order]
    const placeOf = (entry: Entry): number => Math.max(0, firstAfter(blocks, entry, order) - 1)
    const additions = new Map<number, Entry[]>(removed.map((entry) => [placeOf(entry), []]))
    for (const entry of added) {
      const place = placeOf(entry)
      if (!additions.has(place)) additions.set(place, [])
      additions.get(place)?.push(entry)
    }
    const gone = new Set(removed.map(({ id }) => id))
    for (let index = 0; index < Math.max(1, blocks.length); index++) {
      const block = blocks[index]
      const more = additions.get(index)
      if (block && !more) {
        yield [block, await read(this.file as FileHandle, block)]
        continue
      }
      const kept = block ? (await this.#entriesOf(block)).filter(({ id }) => !gone.has(id)) : []
      const entries = kept.concat(more ?? []).sort(COMPARE[order])
      const rows = Math.ceil(entries.length / Math.ceil(entries.length / BLOCK_ROWS))
      for (let start = 0; start < entries.length; start += rows)
        yield blockOf(entries.slice(start, start + rows))
    }
  }

  async #entriesOf(block: Block): Promise<Entry[]> {
    return (JSON.parse(String(await read(this.file as FileHandle, block))) as Row[]).map(entryIn)
  }
}

function blockOf(entries: Entry[]): [Omit<Block, keyof Extent>, Buffer] {
  const { name, sequence, createdAt, id } = entries[0] as Entry
  const owners = [...new Set(entries.map(({ owner }) => owner))]
  const oldest = Math.min(...entries.map(({ activeAt }) => activeAt))
  const retirements = entries.flatMap(({ retired }) => retired ?? [])
  const first = (field: 'sequence' | 'until'): number => Math.min(...retirements.map((one) => one[field]))
  const retired = retirements.length > 0 ? { sequence: first('sequence'), until: first('until') } : undefined
  const block = {
    name,
    sequence,
    createdAt,
    id,
    oldest,
    retired,
    owners: owners.length <= MOST_OWNERS ? owners : undefined,
  }
  return [block, Buffer.from(JSON.stringify(entries.map(rowOf)))]
}

async function read(file: FileHandle, { start, length, sum }: Extent): Promise<Buffer> {
  const bytes = Buffer.allocUnsafeSlow(length)
  if ((await readFully(file, bytes, start)) === length && crc32(bytes) === sum) return bytes
  throw new SnapshotDamaged('The index is damaged. It is built again when the server next starts.')
}
