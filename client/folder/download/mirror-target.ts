/** The local disk keeps no history, so a mirror deletes only in a folder that shows some sign of being that mirror. */

import { mkdir, readFile, realpath, stat, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { sha256Of } from '../../../platform/checksums.js'
import { quoted } from '../../../protocol/text.js'
import type { Paged } from '../../../protocol/tree.js'
import { LocalFileError } from '../../errors.js'
import { term } from '../../terms.js'
import type { FolderJob } from '../job.js'
import type { Pair } from '../pairs.js'

const VERSION = 1

/** Where it is noted that this machine has downloaded into `folder`, and what the note says of that very folder. */
async function noteFor(stateDir: string, folder: string): Promise<{ path: string; text: string }> {
  const { ino, birthtimeNs } = await stat(folder, { bigint: true })
  return {
    path: join(stateDir, 'targets', sha256Of(await realpath(folder)).slice(0, 32)),
    text: JSON.stringify({ version: VERSION, identity: `${ino}-${birthtimeNs}` }),
  }
}

/** If this cannot be kept, a later mirror only has to have a path in common with the folder. */
export async function rememberTarget(stateDir: string, folder: string): Promise<void> {
  try {
    const { path, text } = await noteFor(stateDir, folder)
    await mkdir(join(stateDir, 'targets'), { recursive: true, mode: 0o700 })
    await writeFile(path, text, { mode: 0o600 })
  } catch {
    // See above.
  }
}

/**
 * Throws, before anything has changed, if the mirror would empty a folder that has nothing to do with it. A link's maker
 * can choose any name and guess a path or two, so a folder that `isNamedByLink` must be mostly the link's already.
 */
export async function checkMirrorTarget(
  job: FolderJob,
  folder: string,
  isNamedByLink: boolean,
  walk: () => Promise<Paged<Pair>>,
): Promise<void> {
  const { path, text } = await noteFor(job.call.settings.stateDir, folder)
  if (!isNamedByLink && (await readFile(path, 'utf8').catch(() => '')) === text) return
  let common = 0
  let doomed = 0
  for await (const pairs of await walk()) {
    for (const pair of pairs) {
      if (pair.local?.kind !== 'file' && pair.local?.kind !== 'link') continue
      if (pair.remote) common++
      else if (job.actionFor(pair) === 'delete') doomed++
    }
    if (common > 0 && !isNamedByLink) return
  }
  if (doomed <= common) return
  const files = `${doomed} ${doomed === 1 ? 'file' : 'files'}`
  const message = isNamedByLink
    ? `The link's maker chose the name ${quoted(folder)}, and ${term('delete')} would remove ${files} from your folder of that name. Download that link by itself, and choose the folder with ${term('output')}.`
    : `${term('delete')} would remove ${files} from ${quoted(folder)}, which has nothing in common with the source and was never downloaded into. Check ${term('output')}, or add ${term('force')}.`
  throw new LocalFileError('not_a_mirror', folder, message)
}
