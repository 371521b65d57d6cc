/** File operations that are complete, and survive a power cut, by the time they return. */
import { randomUUID } from 'node:crypto'
import { type FileHandle, mkdir, open, rename, rm, stat } from 'node:fs/promises'
import { dirname, join, resolve } from 'node:path'
import { pause } from './concurrency.js'
import { codeOf } from './system-error.js'

const LONGEST_RENAME_WAIT = 2000

export async function withFile<T>(
  path: string,
  flags: string | number,
  use: (file: FileHandle) => Promise<T>,
  mode?: number,
): Promise<T> {
  const file = await open(path, flags, mode)
  try {
    return await use(file)
  } finally {
    await file.close()
  }
}

/** A write may stop short without an error, as it does just before a disk fills. */
export async function writeFully(
  file: FileHandle,
  chunks: readonly Uint8Array[],
  position: number,
): Promise<void> {
  let pending = chunks.filter((chunk) => chunk.length > 0)
  let next = position
  while (pending.length > 0) {
    let { bytesWritten: written } = await file.writev(pending, next)
    next += written
    pending = pending.flatMap((chunk) => {
      const done = Math.min(written, chunk.length)
      written -= done
      return done === chunk.length ? [] : [chunk.subarray(done)]
    })
  }
}

/** Returns how much of `buffer` was filled: less than all only at the end of the file. */
export async function readFully(file: FileHandle, buffer: Uint8Array, position: number): Promise<number> {
  let filled = 0
  while (filled < buffer.length) {
    const { bytesRead } = await file.read(buffer, filled, buffer.length - filled, position + filled)
    if (bytesRead === 0) break
    filled += bytesRead
  }
  return filled
}

export function writeSynced(path: string, content: Uint8Array | string, mode?: number): Promise<void> {
  return withFile(path, 'w', (file) => fill(file, content), mode)
}

async function fill(file: FileHandle, content: Uint8Array | string): Promise<void> {
  await writeFully(file, [typeof content === 'string' ? Buffer.from(content) : content], 0)
  await file.datasync()
}

export interface Owner {
  uid: number
  gid: number
}

interface ReplaceOptions {
  /** Where the new content waits. It must be on the same file system as the target. */
  scratch?: string
  mode?: number
  owner?: Owner
  /** Starts once the scratch file exists. The new content takes effect only if it succeeds. */
  alongside?: () => Promise<unknown>
  /** Called at the last moment, and throws to leave the old content. */
  confirm?: () => Promise<void>
}

/** A crash leaves either the old content or the new. */
export async function replaceFile(
  path: string,
  content: Uint8Array | string,
  options: ReplaceOptions = {},
): Promise<void> {
  const scratch = options.scratch ?? join(dirname(path), `.${randomUUID()}.tmp`)
  try {
    const write = async (file: FileHandle): Promise<void> => {
      if (options.owner) await file.chown(options.owner.uid, options.owner.gid)
      const outcomes = await Promise.allSettled([fill(file, content), options.alongside?.()])
      for (const outcome of outcomes) if (outcome.status === 'rejected') throw outcome.reason
    }
    await withFile(scratch, 'w', write, options.mode)
    await options.confirm?.()
    await renameFile(scratch, path)
  } catch (error) {
    await rm(scratch, { force: true })
    throw error
  }
  await syncDirectory(dirname(path))
}

/** On Windows a virus scanner or an indexer holds a new file for a moment, and a rename fails meanwhile. */
export async function renameFile(from: string, to: string): Promise<void> {
  for (let wait = 10; ; wait *= 2) {
    try {
      return await rename(from, to)
    } catch (error) {
      if (!isWorthRetrying(error, wait)) throw error
      await pause(wait)
    }
  }
}

export function isWorthRetrying(renameError: unknown, wait: number): boolean {
  const passing = process.platform === 'win32' ? ['EPERM', 'EBUSY', 'EACCES'] : ['EPERM', 'EBUSY']
  return wait <= LONGEST_RENAME_WAIT && passing.includes(codeOf(renameError) ?? '')
}

/**
 * Makes a directory and its missing parents. Node's recursive `mkdir` would not do: it spins on a name that
 * the disk refuses, fails on a Windows drive's root, and reports a full or read-only disk as ENOENT.
 */
export async function makeDirectory(given: string, mode?: number): Promise<void> {
  const path = resolve(given)
  const isThere = async (): Promise<boolean> =>
    (await stat(path).catch(() => undefined))?.isDirectory() === true
  if (await isThere()) return
  if (dirname(path) !== path) await makeDirectory(dirname(path), mode)
  await mkdir(path, mode).catch(async (error: unknown) => {
    if (!(await isThere())) throw error
  })
  await syncDirectory(dirname(path))
}

const directorySyncs = new Map<string, { running: Promise<boolean>; next?: Promise<boolean> }>()

/** Makes a directory's entries durable. Callers that arrive during one flush share the next. False where it cannot be done. */
export function syncDirectory(path: string): Promise<boolean> {
  const current = directorySyncs.get(path)
  if (!current) return startDirectorySync(path)
  const again = (): Promise<boolean> => startDirectorySync(path)
  current.next ??= current.running.then(again, again)
  return current.next
}

function startDirectorySync(path: string): Promise<boolean> {
  const running = withFile(path, 'r', (directory) => directory.sync().then(() => true))
    .catch((error: unknown) => {
      // Windows and some network shares cannot flush a directory, and a write-only one cannot be opened.
      if (!['EINVAL', 'ENOTSUP', 'EPERM', 'EISDIR', 'EACCES'].includes(codeOf(error) ?? '')) throw error
      return false
    })
    .finally(() => {
      if (!directorySyncs.get(path)?.next) directorySyncs.delete(path)
    })
  directorySyncs.set(path, { running })
  return running
}
