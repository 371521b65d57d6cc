/** `delete` for a download: what the local folder has and the server's lacks. */
import { lstat, rmdir, unlink } from 'node:fs/promises'
import { join } from 'node:path'
import { codeOf, unlessMissing } from '../../../platform/system-error.js'
import { explainLocal } from '../../errors.js'
import type { FolderJob } from '../job.js'
import type { Spool } from '../spool.js'
import { fold, type Placement } from './placement.js'

export interface Surplus {
  path: string
  size: number
}

/** What the download did that the walk did not see. */
interface Aftermath {
  placement: Placement
  /** Paths that files were saved under instead of their own. */
  renamed: Set<string>
  sourcePaths(): AsyncIterable<string>
}

/** `surplus` is in the walk's order. */
export async function deleteSurplus(
  job: FolderJob,
  root: string,
  surplus: Spool<Surplus>,
  { placement, renamed, sourcePaths }: Aftermath,
): Promise<void> {
  // A file may have been saved under a changed name, or under another spelling on a disk that confuses them.
  const key = !job.options.dryRun && (await placement.confusesNames()) ? fold : undefined
  const kept = new Set([...renamed].map((path) => key?.(path) ?? path))
  if (key) {
    const doomed = new Set<string>()
    for await (const run of surplus.runs()) for (const { path } of run) doomed.add(key(path))
    for await (const path of sourcePaths()) if (doomed.has(key(path))) kept.add(key(path))
  }
  const moved = [...placement.movedAside]
  await removeEach(job, root, surplus, (path) => {
    const [from, to] = moved.find(([from]) => path === from || path.startsWith(`${from}/`)) ?? []
    if (from !== undefined && to !== undefined) return to + path.slice(from.length)
    return kept.has(key?.(path) ?? path) ? undefined : join(root, path)
  })
  // What a link or a file of the same path has replaced was never in the list.
  for (const [, aside] of moved) {
    const stats = await unlessMissing(lstat(aside))
    if (!stats || stats.isDirectory() || (stats.isSymbolicLink() && !job.options.links)) continue
    await unlink(aside)
    job.change({ action: 'delete', name: aside, size: stats.size })
  }
}

/** `locate` gives a path's place on the disk now, or nothing if it must stay. */
async function removeEach(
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
