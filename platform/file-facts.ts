import type { BigIntStats } from 'node:fs'
import type { Metadata } from '../protocol/metadata.js'

/** How coarse a file system's clock can be: one that keeps fractions of a second, and one that does not. */
const GRAIN = { fine: 20, coarse: 2000 }

/** What the system says of a local file. */
export interface Facts {
  kind: 'file' | 'folder' | 'link' | 'other'
  size: number
  modified: number
  /** Changes with every write, even one that restores the size and the modification time. */
  identity: string
  /** Undefined on a system that has no such thing. */
  executable: boolean | undefined
  /** It changed so lately that another change could leave its identity as it is. */
  isYoung: boolean
}

export function factsOf(stats: BigIntStats): Facts {
  const kind = stats.isFile()
    ? 'file'
    : stats.isDirectory()
      ? 'folder'
      : stats.isSymbolicLink()
        ? 'link'
        : 'other'
  return {
    kind,
    size: Number(stats.size),
    modified: Number(stats.mtimeMs),
    identity: identityOf(stats),
    executable: process.platform === 'win32' ? undefined : (stats.mode & 0o100n) !== 0n,
    isYoung: isYoung(stats.ctimeNs) || isYoung(stats.mtimeNs),
  }
}

export function identityOf({ size, ino, mtimeNs, ctimeNs }: BigIntStats): string {
  return `${size}-${ino}-${mtimeNs}-${ctimeNs}`
}

/** For a file that was just saved with the time `modified`: its identity, if any later write would show in that time. */
export function savedIdentity(
  stats: BigIntStats,
  size: number,
  modified: number | undefined,
): string | undefined {
  const isAsSaved =
    Number(stats.size) === size && modified !== undefined && Math.abs(Number(stats.mtimeMs) - modified) <= 1
  return isAsSaved && !isYoung(stats.mtimeNs, stats.ctimeNs) ? identityOf(stats) : undefined
}

/** `sample` is a time that the file system's own clock has set. */
function isYoung(time: bigint, sample: bigint = time): boolean {
  const grain = sample % 1_000_000_000n === 0n ? GRAIN.coarse : GRAIN.fine
  return Math.abs(Date.now() - Number(time / 1_000_000n)) <= grain
}

/** A new file's mode, before the umask; or that of the file which it replaces, with the right to run if that is wanted. */
export function modeFor(isExecutable: boolean, replaced?: number): number {
  if (replaced === undefined) return isExecutable ? 0o777 : 0o666
  const mode = replaced & 0o777
  return isExecutable && !(mode & 0o111) ? mode | ((mode & 0o444) >> 2) : mode
}

export function attributesOf({ modified, executable }: Pick<Facts, 'modified' | 'executable'>): Metadata {
  return { lastModified: String(modified), ...(executable && { executable: '1' }) }
}
