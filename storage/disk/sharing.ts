/** Two finished files with the same bytes, in the room of one. */
import { constants, copyFile, link, rm, stat, utimes } from 'node:fs/promises'
import { readFully, renameFile, syncDirectory, withFile } from '../../platform/durable.js'
import { MiB } from '../../protocol/wire.js'
import type { SharedContent } from '../store.js'
import type { Upload } from '../upload.js'
import type { Layout } from './layout.js'

/** A clone of a stored file or else a hard link to it, and a copy of its checkpoint. They wait in the scratch directory, flushed. */
export interface Twin extends SharedContent {
  data: string
  checkpoint: string
}

/** Undefined where the file system can neither clone nor link, or where something has written to the file since it was finished. */
export async function twinOf(layout: Layout, upload: Upload, mayLink: boolean): Promise<Twin | undefined> {
  const original = layout.data(upload.id)
  const data = await layout.scratchFile()
  const checkpoint = await layout.scratchFile()
  const discard = async (): Promise<void> => {
    for (const path of [data, checkpoint]) await rm(path, { force: true }).catch(() => {})
  }
  try {
    const { size, mtimeMs, atime, mtime } = await stat(original)
    if (size !== upload.offset || Math.floor(mtimeMs) > (upload.finishedAt ?? upload.activeAt))
      return undefined
    await layout.confirm()
    await copyFile(original, data, constants.COPYFILE_FICLONE_FORCE).then(
      () => utimes(data, atime, mtime),
      (error: unknown) => (mayLink ? link(original, data) : Promise.reject(error)),
    )
    await copyFile(layout.checkpoint(upload.id), checkpoint)
    for (const path of [data, checkpoint]) await withFile(path, 'r+', (file) => file.sync())
    return { data, checkpoint, tailSum: upload.tailSum, discard }
  } catch {
    return discard().then(() => undefined)
  }
}

/** Both files are on disk already, so a crash at any point leaves the right bytes. */
export async function replaceWithTwin(
  layout: Layout,
  id: string,
  twin: Twin,
  signal: AbortSignal,
): Promise<void> {
  // The twin may have rotted, and this upload be what was sent to mend that.
  if (!(await isSame(layout.data(id), twin.data, signal))) return
  await layout.confirm()
  await renameFile(twin.data, layout.data(id))
  await syncDirectory(layout.root)
}

async function isSame(one: string, other: string, signal: AbortSignal): Promise<boolean> {
  const { size } = await stat(one)
  if ((await stat(other)).size !== size) return false
  const left = Buffer.alloc(MiB)
  const right = Buffer.alloc(MiB)
  return withFile(one, 'r', (first) =>
    withFile(other, 'r', async (second) => {
      for (let position = 0; position < size; position += MiB) {
        signal.throwIfAborted()
        const lengths = await Promise.all([
          readFully(first, left, position),
          readFully(second, right, position),
        ])
        if (lengths[0] !== lengths[1] || !left.equals(right)) return false
      }
      return true
    }),
  )
}
