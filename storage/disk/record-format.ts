/** `<id>.json`: the record that @tus/file-store writes, with our own fields under `longhaul`. */
import { newUpload, type Upload } from '../upload.js'
import { FORMAT_VERSION } from './layout.js'

/** The first release would take an empty folder or a link for a file, so their records are newer than it reads. */
const KINDS_VERSION = 2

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
}

export function toRecordFile(upload: DiskUpload): RecordFile {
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
  const pairs = Object.entries(record.metadata ?? {}).map(([key, value]) => [key, String(value ?? '')])
  return Object.assign(newUpload(id, record.longhaul), {
    size: record.size ?? null,
    offset: record.offset,
    metadata: Object.fromEntries(pairs),
    createdAt: Date.parse(record.creation_date ?? '') || 0,
  })
}
