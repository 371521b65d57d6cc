import type { FileRecord } from './record.js'
import { MiB } from './wire.js'

const LARGEST = 64 * MiB

/** Whether the server tries to make a small copy of such a file. */
export function hasThumbnail({ type, size }: Pick<FileRecord, 'type' | 'size'>): boolean {
  return /^image\/(jpeg|png|gif|webp|avif|tiff)$/.test(type) && size !== null && size <= LARGEST
}
