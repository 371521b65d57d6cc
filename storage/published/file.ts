/** One version of a published file. Its id holds its name, so there is no index to build or keep fresh. */
import { hash } from 'node:crypto'
import type { BigIntStats } from 'node:fs'
import { Problem } from '../../protocol/problems.js'
import { quoted } from '../../protocol/text.js'
import { newUpload, type Upload } from '../upload.js'

const ID = /^pub-([0-9a-f]{16})-([\w-]+)$/
const NO_CONTENT = { sha256: hash('sha256', ''), tailSum: 0 }

export interface PublishedFile {
  /** An empty folder's ends in a slash. */
  name: string
  /** Without symbolic links. */
  path: string
  version: string
  size: number
  stats: BigIntStats
  /** Why it cannot be offered. It is listed as failed, since a mirror deletes its copies of what is absent. */
  fault?: string
}

export interface Digest {
  sha256: string
  tailSum: number
}

/** The time of change is in it because no program can set that back. */
export function versionOf(stats: BigIntStats): string {
  const facts = stats.isFile() ? [stats.size, stats.mtimeNs, stats.ctimeNs, stats.ino].join() : ''
  return hash('sha256', facts).slice(0, 16)
}

export function fileOf(name: string, path: string, stats: BigIntStats): PublishedFile {
  return { name, path, version: versionOf(stats), size: stats.isFile() ? Number(stats.size) : 0, stats }
}

export function isPublishedId(id: string): boolean {
  return ID.test(id)
}

export function idOf({ version, name }: PublishedFile): string {
  return `pub-${version}-${Buffer.from(name).toString('base64url')}`
}

export function nameIn(id: string): string {
  return Buffer.from(ID.exec(id)?.[2] ?? '', 'base64url').toString()
}

export function uploadOf(file: PublishedFile, digest: Digest | undefined): Upload {
  const { name, size, stats, fault } = file
  const isFile = stats.isFile()
  const changedAt = Number(stats.ctimeMs)
  const isExecutable = isFile && process.platform !== 'win32' && (stats.mode & 0o100n) !== 0n
  return newUpload(idOf(file), {
    size,
    offset: size,
    metadata: {
      filename: name,
      lastModified: String(stats.mtimeMs),
      ...(isExecutable && { executable: '1' }),
    },
    createdAt: changedAt,
    activeAt: changedAt,
    kind: isFile || fault ? undefined : 'folder',
    published: true,
    ...(fault
      ? { failure: { code: 'upload_damaged', detail: `${quoted(name)} cannot be offered: ${fault}.` } }
      : size === 0
        ? NO_CONTENT
        : digest),
  })
}

export function changed(name: string): Problem {
  return new Problem(
    'not_found',
    `${quoted(name)} has been changed or removed on the server. Ask for it again.`,
  )
}
