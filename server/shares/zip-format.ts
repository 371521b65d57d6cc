/** The records of a ZIP file (PKWARE's APPNOTE 6.3), for stored entries whose checksums are known beforehand. */
import { createHash } from 'node:crypto'
import { insideOnly, type TreeEntry } from '../../protocol/tree.js'

/** One line of a share's listing. Its name is its path in the share. */
export interface SharedEntry
  extends Pick<
    TreeEntry,
    'id' | 'name' | 'size' | 'createdAt' | 'sha256' | 'kind' | 'executable' | 'modified'
  > {
  crc: number
}

const MOST_16 = 0xffff
const MOST_32 = 0xffffffff
const UTF8_NAMES = 1 << 11
const MADE_ON_UNIX = 3 << 8

type Field = [bytes: 1 | 2 | 4 | 8, value: number]

function pack(...fields: Field[]): Buffer {
  const record = Buffer.alloc(fields.reduce((sum, [bytes]) => sum + bytes, 0))
  fields.reduce(
    (at, [bytes, value]) =>
      bytes === 8 ? record.writeBigUInt64LE(BigInt(value), at) : record.writeUIntLE(value, at, bytes),
    0,
  )
  return record
}

/** Some programs take a backslash for a slash, and a drive letter for the way out. */
function zipName(path: string): string {
  const safe = insideOnly(path)
    .replace(/[\p{Cc}\\]/gu, '_')
    .replace(/^(\w):/, '$1_')
  if (safe === path || safe.endsWith('/')) return safe
  // Another entry may have the changed name as its own.
  const suffix = createHash('sha256').update(path).digest('hex').slice(0, 8)
  return safe.replace(/(\.[a-z\d]+)?$/, `~${suffix}$1`)
}

/** What both of an entry's records say, from the version that is needed to the length of the extra fields. */
function shared(entry: SharedEntry, large: number[]): { fields: Field[]; rest: Buffer[]; version: number } {
  const name = Buffer.from(zipName(entry.name))
  const time = entry.modified ?? entry.createdAt
  const date = new Date(Math.min(Date.UTC(2107, 11, 31), Math.max(Date.UTC(1980, 0, 1), time)))
  const seconds = Math.min(2 ** 31 - 1, Math.max(0, Math.floor(time / 1000)))
  const zip64: Field[] =
    large.length > 0 ? [[2, 1], [2, 8 * large.length], ...large.map((value): Field => [8, value])] : []
  // The DOS time has no zone, so the exact one goes along in Info-ZIP's field.
  const extra = pack(...zip64, [2, 0x5455], [2, 5], [1, 1], [4, seconds])
  const version = large.length > 0 ? 45 : 20
  const size = Math.min(entry.size, MOST_32)
  const fields: Field[] = [
    [2, version],
    [2, UTF8_NAMES],
    [2, 0],
    [2, (date.getUTCHours() << 11) | (date.getUTCMinutes() << 5) | (date.getUTCSeconds() >> 1)],
    [2, ((date.getUTCFullYear() - 1980) << 9) | ((date.getUTCMonth() + 1) << 5) | date.getUTCDate()],
    [4, entry.crc],
    [4, size],
    [4, size],
    [2, name.length],
    [2, extra.length],
  ]
  return { fields, rest: [name, extra], version }
}

const largeSizes = ({ size }: SharedEntry): number[] => (size >= MOST_32 ? [size, size] : [])

export function localHeader(entry: SharedEntry): Buffer {
  const { fields, rest } = shared(entry, largeSizes(entry))
  return Buffer.concat([pack([4, 0x04034b50], ...fields), ...rest])
}

/** `offset` is where its local header is. */
export function directoryHeader(entry: SharedEntry, offset: number): Buffer {
  const { fields, rest, version } = shared(entry, [
    ...largeSizes(entry),
    ...(offset >= MOST_32 ? [offset] : []),
  ])
  const mode = entry.kind
    ? { folder: 0o40755, link: 0o120777 }[entry.kind]
    : entry.executable
      ? 0o100755
      : 0o100644
  const attributes = mode * 0x10000 + (entry.kind === 'folder' ? 0x10 : 0)
  const head = pack(
    [4, 0x02014b50],
    [2, MADE_ON_UNIX | version],
    ...fields,
    [2, 0],
    [2, 0],
    [2, 0],
    [4, attributes],
    [4, Math.min(offset, MOST_32)],
  )
  return Buffer.concat([head, ...rest])
}

/** The directory starts at `offset` and is `directory` bytes long. */
export function endRecords({
  offset,
  directory,
  entries,
}: {
  offset: number
  directory: number
  entries: number
}): Buffer {
  const count = Math.min(entries, MOST_16)
  const end = pack(
    [4, 0x06054b50],
    [2, 0],
    [2, 0],
    [2, count],
    [2, count],
    [4, Math.min(directory, MOST_32)],
    [4, Math.min(offset, MOST_32)],
    [2, 0],
  )
  if (entries < MOST_16 && directory < MOST_32 && offset < MOST_32) return end
  const end64 = pack(
    [4, 0x06064b50],
    [8, 44],
    [2, MADE_ON_UNIX | 45],
    [2, 45],
    [4, 0],
    [4, 0],
    [8, entries],
    [8, entries],
    [8, directory],
    [8, offset],
  )
  return Buffer.concat([end64, pack([4, 0x07064b50], [4, 0], [8, offset + directory], [4, 1]), end])
}
