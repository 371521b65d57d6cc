/** File operations that are complete, and survive a power cut, by the time they return. */
import { randomUUID } from 'node:crypto'
import { type FileHandle, mkdir, open, rename, rm } from 'node:fs/promises'
import { dirname, join, resolve } from 'node:path'
import { codeOf } from './system-error.js'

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
  const write = async (file: FileHandle): Promise<void> => {
    await writeFully(file, [typeof content === 'string' ? Buffer.from(content) : content], 0)
    await file.datasync()
  }
  return withFile(path, 'w', write, mode)
}

interface ReplaceOptions {
  /** Where the new content waits. It must be on the same file system as the target. */
  scratch?: string
  mode?: number
  /** The new content takes effect only once this has succeeded. */
  after?: Promise<unknown>
}

/** A crash leaves either the old content or the new. */
export async function replaceFile(
  path: string,
  content: string,
  options: ReplaceOptions = {},
): Promise<void> {
  const scratch = options.scratch ?? join(dirname(path), `.${randomUUID()}.tmp`)
  try {
    const outcomes = await Promise.allSettled([writeSynced(scratch, content, options.mode), options.after])
    for (const outcome of outcomes) if (outcome.status === 'rejected') throw outcome.reason
    await rename(scratch, path)
  } catch (error) {
    await rm(scratch, { force: true })
    throw error
  }
  await syncDirectory(dirname(path))
}

export async function makeDirectory(path: string, mode?: number): Promise<void> {
  const firstMade = await mkdir(path, { recursive: true, mode })
  if (firstMade === undefined) return
  for (let made = resolve(path); made.length >= resolve(firstMade).length; made = dirname(made)) {
    await syncDirectory(dirname(made))
  }
}

const directorySyncs = new Map<string, { running: Promise<void>; next?: Promise<void> }>()

/** Makes a directory's entries durable. Callers that arrive during one flush share the next. */
export function syncDirectory(path: string): Promise<void> {
  const current = directorySyncs.get(path)
  if (!current) return startDirectorySync(path)
  const again = (): Promise<void> => startDirectorySync(path)
  current.next ??= current.running.then(again, again)
  return current.next
}

function startDirectorySync(path: string): Promise<void> {
  const running = withFile(path, 'r', (directory) => directory.sync())
    .catch((error: unknown) => {
      // Windows and some network shares cannot flush a directory, and have no need to.
      if (!['EINVAL', 'ENOTSUP', 'EPERM', 'EISDIR'].includes(codeOf(error) ?? '')) throw error
    })
    .finally(() => {
      if (!directorySyncs.get(path)?.next) directorySyncs.delete(path)
    })
  directorySyncs.set(path, { running })
  return running
}
