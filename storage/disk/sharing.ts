/** Two finished files with the same bytes, in the room of one. */
import { constants, copyFile, link, rm, stat } from 'node:fs/promises'
import { readFully, renameFile, syncDirectory, withFile } from '../../platform/durable.js'
import { MiB } from '../../protocol/wire.js'
import type { Layout } from './layout.js'

/**
 * Replaces the file of `id` with a clone of its twin's, or else a hard link to it. Either is on disk already, so a crash
 * at any point leaves the right bytes. Throws where the file system can do neither.
 */
export async function shareStorage(
  layout: Layout,
  id: string,
  twin: string,
  mayLink: boolean,
  signal: AbortSignal,
): Promise<void> {
  const [own, scratch] = [layout.data(id), await layout.scratchFile()]
  try {
    await layout.confirm()
    await copyFile(layout.data(twin), scratch, constants.COPYFILE_FICLONE_FORCE).catch((error: unknown) =>
      mayLink ? link(layout.data(twin), scratch) : Promise.reject(error),
    )
    // The twin may have rotted, and this upload be what was sent to mend that.
    if (!(await isSame(own, scratch, signal))) return
    await withFile(scratch, 'r+', (file) => file.sync())
    await layout.confirm()
    await renameFile(scratch, own)
    await syncDirectory(layout.root)
  } finally {
    await rm(scratch, { force: true })
  }
}

async function isSame(one: string, other: string, signal: AbortSignal): Promise<boolean> {
  const { size } = await stat(one)
  if ((await stat(other)).size !== size) return false
  const [left, right] = [Buffer.alloc(MiB), Buffer.alloc(MiB)]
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
