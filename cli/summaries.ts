import type { FolderReport, TransferResult } from '../client/index.js'
import { formatSize } from '../protocol/text.js'

export function summariseFile(
  verb: string,
  { name, size, verified, skipped, sha256, bytesSaved }: TransferResult,
): string {
  const proof = `${verified ? 'verified' : 'not verified'}, SHA-256 ${sha256}`
  return `${skipped ? 'Already here:' : verb} ${name} (${formatSize(size)}, ${bytesSaved ? `${formatSize(bytesSaved)} saved, ` : ''}${proof})`
}

export function summariseFolder(verb: string, { totals }: FolderReport, dryRun = false): string {
  const { oldVersions = 0 } = totals
  const others = [
    [totals.skipped, 'already there'],
    [totals.deleted - oldVersions, 'deleted'],
    [oldVersions, `old ${oldVersions === 1 ? 'version' : 'versions'} deleted`],
    [totals.ignored, 'left out'],
    [totals.failed, 'failed'],
  ].filter(([count]) => count)
  const saved = totals.bytesSaved ? `, ${formatSize(totals.bytesSaved)} saved` : ''
  const moved = `${dryRun ? `Would have ${verb.toLowerCase()}` : verb} ${countFiles(totals.files)} (${formatSize(totals.bytes)}${saved})`
  return [moved, ...others.map((pair) => pair.join(' '))].join(', ')
}

export function countFiles(count: number): string {
  return `${count} ${count === 1 ? 'file' : 'files'}`
}
