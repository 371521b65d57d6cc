import { execFile } from 'node:child_process'
import { statfs } from 'node:fs/promises'
import { promisify } from 'node:util'

/** Up to this size, `bsize` is the unit of the block counts on every known file system. */
const USUAL_BLOCK = 4096

const units = new Map<string, Promise<number>>()

/** The bytes that may still be written in `directory`; infinite where only a failing write can tell. */
export async function freeSpace(directory: string): Promise<number> {
  const report = await statfs(directory).catch(() => undefined)
  if (!report || report.bsize <= USUAL_BLOCK || process.platform !== 'linux') return freeBytes(report)
  if (!units.has(directory)) units.set(directory, unitOf(directory))
  return freeBytes({ ...report, bsize: (await units.get(directory)) as number })
}

/** Linux counts in `frsize`, which Node does not report. On Docker Desktop's shares `bsize` is 256 times that. */
function unitOf(directory: string): Promise<number> {
  return promisify(execFile)('stat', ['-f', '-c', '%S', directory]).then(
    ({ stdout }) => Number(stdout),
    () => 0,
  )
}

/** Network shares report nothing, zeros or more than they hold. */
export function freeBytes(report?: { bsize: number; blocks: number; bavail: number }): number {
  const isSane =
    report && report.bsize > 0 && report.blocks > 0 && report.bavail >= 0 && report.bavail <= report.blocks
  return isSane ? report.bavail * report.bsize : Number.POSITIVE_INFINITY
}
