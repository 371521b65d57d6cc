/** `<id>.json`: the record that @tus/file-store writes, with our own fields under `longhaul`. */
import { crc32 } from 'node:zlib'
import { newUpload, type Upload } from '../upload.js'
import { FORMAT_VERSION } from './layout.js'

/** The first release would take an empty folder or a link for a file, so their records are newer than it reads. */
const KINDS_VERSION = 2
const CRC_KEY = ',"crc32":'

export interface DiskUpload extends Upload {
  /** While parts are being joined: bytes from here on have reached the file itself. */
  readonly joinedFrom?: number
}

interface RecordFile {
  id: string
  size?: number
  offset: number
  metadata?: Record<string, string | null>
  creation_date?: string
  longhaul?: { version: number } & Partial<DiskUpload>
  crc32?: number
}

/** The text ends with the CRC-32 of all before it, so that a flipped bit cannot give a file another name or owner. */
export function recordTextOf(upload: DiskUpload): string {
  const text = JSON.stringify(toRecordFile(upload)).slice(0, -1)
  return `${text}${CRC_KEY}${crc32(text)}}`
}

function toRecordFile(upload: DiskUpload): RecordFile {
  const { id, size, offset, metadata, createdAt, ...own } = upload
  const creation_date = new Date(createdAt).toISOString()
  return {
    id,
    size: size ?? undefined,
    offset,
    metadata,
    creation_date,
    longhaul: Object.assign(own, { version: upload.kind ? KINDS_VERSION : FORMAT_VERSION }),
  }
}

/** Undefined for text that is not an upload's record. */
export function parseRecordFile(text: string): RecordFile | undefined {
  try {
    const record: RecordFile = JSON.parse(text)
    // Releases and FileStore write none.
    if (record.crc32 !== undefined && record.crc32 !== crc32(text.slice(0, text.lastIndexOf(CRC_KEY))))
      return undefined
    const isCount = (value: unknown): boolean => Number.isSafeInteger(value) && (value as number) >= 0
    const isKnown = [FORMAT_VERSION, KINDS_VERSION].includes(record.longhaul?.version ?? FORMAT_VERSION)
    return typeof record.id === 'string' && isCount(record.offset) && isCount(record.size ?? 0) && isKnown
      ? record
      : undefined
  } catch {
    return undefined
  }
}

/** It runs for every stored file at start-up, and spreading would take several times as long. */
export function fromRecordFile(id: string, record: RecordFile): DiskUpload {
  const metadata = { ...record.metadata }
  // FileStore writes null for a key without a value.
  for (const key in metadata)
    if (typeof metadata[key] !== 'string') metadata[key] = String(metadata[key] ?? '')
  return Object.assign(newUpload(id, record.longhaul), {
    size: record.size ?? null,
    offset: record.offset,
    metadata: metadata as Upload['metadata'],
    createdAt: Date.parse(record.creation_date ?? '') || 0,
  })
}
