/** A stored file as a file of its own. Never a hard link, through which an edit would reach the stored one. */
import { constants, copyFile, type FileHandle, rm } from 'node:fs/promises'
import { Follower } from '../../integrity/follower.js'
import { withFile } from '../../platform/durable.js'
import { writeSparse } from '../../platform/sparse.js'
import { attributesIn } from '../../protocol/tree.js'
import { MiB } from '../../protocol/wire.js'
import type { Store } from '../../storage/store.js'
import type { Upload } from '../../storage/upload.js'

/** Leaves a flushed copy at `path` that has been read back and has the upload's SHA-256, or throws. */
export async function copyOut(
  store: Store,
  upload: Upload,
  path: string,
  signal: AbortSignal,
): Promise<void> {
  await rm(path, { force: true })
  const location = await store.locate(upload)
  const isCloned =
    location?.type === 'file' &&
    (await copyFile(location.path, path, constants.COPYFILE_FICLONE_FORCE | constants.COPYFILE_EXCL).then(
      () => true,
      () => false,
    ))
  if (!isCloned) await rm(path, { force: true })
  const { modified, executable } = attributesIn(upload.metadata)
  await withFile(path, isCloned ? constants.O_RDWR | constants.O_NOFOLLOW : 'wx', async (file) => {
    if (!isCloned) await copyBytes(store, upload, file, signal)
    // A share or an exFAT disk may keep neither, and an outsider does not get to leave a program.
    if (modified !== undefined) await file.utimes(new Date(), new Date(modified)).catch(() => {})
    const { mode } = await file.stat()
    if (executable && !upload.invitation) await file.chmod(mode | ((mode & 0o444) >> 2)).catch(() => {})
    await file.sync()
  })
  if ((await hashFile(path, upload.offset, signal)) !== upload.sha256)
    throw new Error(
      'The copy does not have the SHA-256 of the upload. Check the stored file with "longhaul verify".',
    )
}

async function copyBytes(store: Store, upload: Upload, file: FileHandle, signal: AbortSignal): Promise<void> {
  const { offset: size } = upload
  const reader = await store.openReader(upload)
  const buffer = Buffer.allocUnsafeSlow(Math.min(MiB, size))
  try {
    for (let position = 0; position < size; position += buffer.length) {
      signal.throwIfAborted()
      const bytes = buffer.subarray(0, size - position)
      await reader.read(bytes, position, size)
      await writeSparse(file, [bytes], position)
    }
    await file.truncate(size)
  } finally {
    reader.close()
  }
}

export function hashFile(path: string, size: number, signal: AbortSignal): Promise<string> {
  const follower = new Follower(path)
  return follower.digest(size, signal).finally(() => follower.close())
}
