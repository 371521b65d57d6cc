import { readdir, realpath, stat } from 'node:fs/promises'
import { basename, join, relative, resolve } from 'node:path'
import { UsageError } from '../client/errors.js'
import { unambiguous } from '../platform/paths.js'
import { quoted } from '../protocol/text.js'

/** Throws if two of an upload's arguments would store different files under one name, where one hides the other. */
export async function refuseCollisions(paths: string[], deletes = false): Promise<void> {
  const byName = new Map<string, Map<string, string>>()
  for (const path of paths) {
    const name = basename(resolve(await unambiguous(path)))
    // What cannot be read is reported when its turn comes.
    const real = await realpath(path).catch(() => undefined)
    if (real) byName.set(name, (byName.get(name) ?? new Map()).set(real, path))
  }
  for (const [name, namesakes] of byName) {
    // Each would delete what the other has sent.
    if (deletes && namesakes.size > 1)
      throw new UsageError(
        `With --delete, no two arguments may be called ${quoted(name)}. Upload each by itself with --name.`,
      )
    const seen = new Map<string, { path: string; isFolder: boolean }>()
    for (const path of namesakes.size > 1 ? namesakes.values() : []) {
      for (const [inner, isFolder] of await entriesOf(path)) {
        const other = seen.get(inner)
        seen.set(inner, { path, isFolder })
        if (!other || (other.isFolder && isFolder)) continue
        const both = `${quoted(join(other.path, inner))} and ${quoted(join(path, inner))}`
        throw new UsageError(
          `${both} would both be named ${quoted(join(name, inner))}. Upload their parent folders, or each by itself with --name.`,
        )
      }
    }
  }
}

async function entriesOf(path: string): Promise<[string, boolean][]> {
  if (!(await stat(path)).isDirectory()) return [['', false]]
  const entries: [string, boolean][] = [['', true]]
  for (const folders = [path]; folders.length > 0; ) {
    const folder = folders.pop() as string
    for (const entry of await readdir(folder, { withFileTypes: true }).catch(() => [])) {
      entries.push([relative(path, join(folder, entry.name)), entry.isDirectory()])
      if (entry.isDirectory()) folders.push(join(folder, entry.name))
    }
  }
  return entries
}
