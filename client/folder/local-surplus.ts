/** `delete` for a download: what the local folder has and the server's lacks. */
import { lstat, rmdir, unlink } from 'node:fs/promises'
import { join } from 'node:path'
import { codeOf } from '../../platform/system-error.js'
import { explainLocal } from '../errors.js'
import type { FolderJob } from './job.js'
import type { Spool } from './spool.js'

export interface Surplus {
  path: string
  size: number
}

/** `surplus` is in the walk's order. `locate` gives a path's place on the disk now, or nothing if it must stay. */
export async function deleteSurplus(
  job: FolderJob,
  root: string,
  surplus: Spool<Surplus>,
  locate: (path: string) => string | undefined,
): Promise<void> {
  const remove = async ({ path, size }: Surplus): Promise<void> => {
    const [place, name] = [locate(path), join(root, path)]
    if (place === undefined) return
    job.call.signal.throwIfAborted()
    try {
      await (job.options.dryRun ? lstat : path.endsWith('/') ? rmdir : unlink)(place)
      job.change({ action: 'delete', name, size })
    } catch (error) {
      // A folder stays for the sake of an excluded file in it.
      if (!['ENOENT', 'ENOTEMPTY', 'EEXIST'].includes(codeOf(error) ?? ''))
        job.fail(name, explainLocal(error, 'write', place))
    }
  }
  // A folder goes after what is in it.
  const folders: Surplus[] = []
  for await (const run of surplus.runs()) {
    for (const entry of run) {
      while (folders.length > 0 && !entry.path.startsWith((folders.at(-1) as Surplus).path))
        await remove(folders.pop() as Surplus)
      if (entry.path.endsWith('/')) folders.push(entry)
      else await remove(entry)
    }
  }
  for (const folder of folders.reverse()) await remove(folder)
}
