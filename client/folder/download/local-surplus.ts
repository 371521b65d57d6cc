/** `delete` for a download: what the local folder has and the server's lacks. */
import { lstat, readdir, rmdir, unlink } from 'node:fs/promises'
import { join } from 'node:path'
import { codeOf, unlessMissing } from '../../../platform/system-error.js'
import { explainLocal } from '../../errors.js'
import type { FolderJob } from '../job.js'
import type { Spool } from '../spool.js'
import type { Placement } from './placement.js'
import { findAliases, respell } from './spelling.js'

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
  const { guard, report, options, call } = job
  async function* savedPaths(): AsyncGenerator<string> {
    yield* renamed
    yield* sourcePaths()
  }
  const aliases = await findAliases(placement.disk, surplus, savedPaths)
  const moved = [...placement.displaced]
  /** A path's place on the disk now, or nothing if it must stay. */
  const locate = (path: string): string | undefined => {
    const [from, to] = moved.find(([from]) => path === from || path.startsWith(`${from}/`)) ?? []
    if (from !== undefined && to !== undefined) return to + path.slice(from.length)
    return renamed.has(path) || aliases.has(path) ? undefined : join(root, path)
  }
  let files = 0
  /** A dry run leaves what was moved aside where it is, and must not count it twice. */
  const displaced = new Set(placement.displaced.values())
  const remove = async (
    place: string | undefined,
    name: string,
    size: number,
    isFolder: boolean,
  ): Promise<void> => {
    if (place === undefined) return
    displaced.delete(place)
    if (!(await unlessMissing(lstat(place)).catch((error: unknown) => codeOf(error) !== 'ENOTDIR'))) return
    call.signal.throwIfAborted()
    // A folder stays for the sake of an excluded file in it.
    if (isFolder && !options.dryRun && !guard.isHolding && (await readdir(place).catch(() => [])).length > 0)
      return
    if (!guard.allowOne()) return
    try {
      if (!options.dryRun) await (isFolder ? rmdir : unlink)(place)
      report.change({ action: 'delete', name, size })
      if (!isFolder) files++
    } catch (error) {
      if (!['ENOENT', 'ENOTEMPTY', 'EEXIST'].includes(codeOf(error) ?? ''))
        report.fail(name, explainLocal(error, 'write', place))
    }
  }
  for await (const { path, size } of foldersLast(surplus)) {
    const isFolder = path.endsWith('/')
    if (!(isFolder && options.dryRun && (await placement.holdsExcluded(path))))
      await remove(locate(path), join(root, path), size, isFolder)
  }
  // What a link or a file of the same path has replaced was never in the list.
  for (const moved of displaced) {
    const stats = await unlessMissing(lstat(moved))
    if (stats && !stats.isDirectory() && (options.links || !stats.isSymbolicLink()))
      await remove(moved, moved, stats.size, false)
  }
  await respell(root, aliases)
  const most = guard.ifMost(files, root, options.dryRun)
  if (most) call.warn('limited', most)
  guard.end(root)
}

/** Each folder comes after what is in it. */
async function* foldersLast(surplus: Spool<Surplus>): AsyncGenerator<Surplus> {
  const folders: Surplus[] = []
  for await (const page of surplus.pages()) {
    for (const entry of page) {
      while (folders.length > 0 && !entry.path.startsWith((folders.at(-1) as Surplus).path))
        yield folders.pop() as Surplus
      if (entry.path.endsWith('/')) folders.push(entry)
      else yield entry
    }
  }
  yield* folders.reverse()
}
