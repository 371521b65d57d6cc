import { readdir, rename, rm, stat } from 'node:fs/promises'
import { join } from 'node:path'
import { LockLostError, lockProcess, type ProcessLock } from '../../platform/process-lock.js'
import { isDiskFull, unlessMissing } from '../../platform/system-error.js'
import { unavailable } from '../../protocol/problems.js'
import { type Layout, REMOVED_SUFFIX } from './layout.js'

/** Takes a data directory for this process, even on a full disk, and ties `layout.confirm` to that. */
export async function lockDirectory(layout: Layout): Promise<ProcessLock> {
  const path = join(layout.own, 'lock')
  const lock = await lockProcess(path).catch(async (error: unknown) => {
    if (!isDiskFull(error)) throw error
    // With no room for a directory, the scratch one will do: it is made again when it is needed.
    await rename(layout.scratch, path).catch(() => Promise.reject(error))
    return lockProcess(path)
  })
  layout.confirm = () =>
    lock.confirm().catch((error: unknown) => {
      throw error instanceof LockLostError ? unavailable('This server has lost its data directory.') : error
    })
  for (const name of (await unlessMissing(readdir(layout.scratch))) ?? []) {
    // A record here is of an upload whose creation or deletion was cut short.
    const id = name.endsWith(REMOVED_SUFFIX)
      ? name.slice(0, -REMOVED_SUFFIX.length)
      : /^([0-9a-f]{32})\.json$/.exec(name)?.[1]
    await layout.confirm()
    if (id && !(await unlessMissing(stat(layout.record(id)))))
      for (const path of [layout.data(id), layout.checkpoint(id)]) await rm(path, { force: true })
    await rm(join(layout.scratch, name), { recursive: true, force: true })
  }
  return lock
}
