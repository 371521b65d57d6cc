import { fchmodSync, futimesSync, lstatSync, mkdirSync, rmSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { type NewFile, renameBlocking, writeAndFlush } from '../../../platform/bulk-write.js'
import { forEachLimited } from '../../../platform/concurrency.js'
import { syncDirectory, withFile } from '../../../platform/durable.js'
import { modeFor, savedIdentity } from '../../../platform/file-facts.js'
import { scratchStem } from '../../../platform/local-names.js'

export interface Arrived {
  /** Relative to the root, with slashes, and safe. */
  path: string
  /** Where its content is. */
  start: number
  size: number
  modified: number | undefined
  executable: boolean
  mayReplace: boolean
}

/**
 * Saves verified files: each appears under its name only once it is on disk. Undefined for one that met
 * anything unusual; saving it by itself shows what.
 */
export async function save({
  root,
  files,
  bytes,
}: {
  root: string
  files: Arrived[]
  bytes: Uint8Array
}): Promise<({ identity?: string } | undefined)[]> {
  const isFolder = new Map<string, boolean>([['.', true]])
  const changed = new Set<string>()
  // A link among the folders would lead outside the root.
  const ensure = (folder: string): boolean => {
    if (!isFolder.has(folder)) {
      const path = join(root, folder)
      const isReachable = ensure(dirname(folder))
      if (isReachable && !lstatSync(path, { throwIfNoEntry: false })) mkdirSync(path)
      // Even if another batch made it, that one may not have flushed it yet.
      if (isReachable) changed.add(dirname(path))
      isFolder.set(folder, isReachable && lstatSync(path).isDirectory())
    }
    return isFolder.get(folder) as boolean
  }
  const stem = scratchStem()
  const staged = files.flatMap(
    (file, index): (NewFile & { file: Arrived; index: number; target: string })[] => {
      const { start, size, modified, executable, mayReplace } = file
      const target = join(root, file.path)
      try {
        if (!ensure(dirname(file.path))) return []
        const old = lstatSync(target, { throwIfNoEntry: false })
        if (old && !(mayReplace && old.isFile())) return []
        const mode = modeFor(executable, old?.mode)
        const finish = (descriptor: number): void => {
          if (old) fchmodSync(descriptor, mode)
          if (modified !== undefined) futimesSync(descriptor, new Date(), new Date(modified))
        }
        const path = join(dirname(target), `${stem}-${index}.tmp`)
        return [{ path, content: bytes.subarray(start, start + size), mode, finish, file, index, target }]
      } catch {
        return []
      }
    },
  )

  const errors = await writeAndFlush(staged)
  const saved: ({ identity?: string } | undefined)[] = files.map(() => undefined)
  for (const [position, { path, file, index, target }] of staged.entries()) {
    try {
      if (errors[position]) throw errors[position]
      if (!file.mayReplace && lstatSync(target, { throwIfNoEntry: false }))
        throw new Error('Something has come in the way.')
      renameBlocking(path, target)
      changed.add(dirname(target))
      saved[index] = {
        identity: savedIdentity(lstatSync(target, { bigint: true }), file.size, file.modified),
      }
    } catch {
      rmSync(path, { force: true })
    }
  }
  await forEachLimited(changed, 8, async (folder) => {
    if (await syncDirectory(folder)) return
    // A write-only folder cannot be flushed. On journalling file systems, flushing a file takes its name along.
    const last = staged.findLast(({ target, index }) => saved[index] && dirname(target) === folder)
    if (last) await withFile(last.target, 'r', (file) => file.sync()).catch(() => {})
  })
  return saved
}
