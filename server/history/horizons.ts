/** Remembers how far back each folder's history is whole, so that a restore from before that can say so. */
import { createHash } from 'node:crypto'
import { Semaphore } from '../../platform/concurrency.js'
import { readNote } from '../../storage/notes.js'
import type { Registry } from '../../storage/store.js'

const COLLECTION = 'horizons'
const MOST_FOLDERS = 500

interface Horizons {
  /** Folders deeper than this are counted with the one above them. */
  depth: number
  /** For each folder, the last time at which a version stood that is no longer kept. */
  folders: [folder: string, time: number][]
}

export interface Loss {
  owner: string | null
  name: string
  /** Until when it stood. */
  time: number
}

const oneAtATime = new Semaphore(1)

export function noteLosses(registry: Registry, losses: Loss[]): Promise<void> {
  return oneAtATime.run(async () => {
    for (const owner of new Set(losses.map((loss) => loss.owner))) {
      const known = await readNote<Horizons>(registry, COLLECTION, keyOf(owner))
      const all = (known?.folders ?? []).concat(
        losses.filter((loss) => loss.owner === owner).map(({ name, time }) => [name, time]),
      )
      let depth = known?.depth ?? 16
      while (latestByFolder(all, depth).size > MOST_FOLDERS) depth--
      const horizons: Horizons = { depth, folders: [...latestByFolder(all, depth)] }
      await registry.put(COLLECTION, keyOf(owner), horizons)
    }
  })
}

/** Since when everything that stood under `prefix` is still kept; 0 if nothing has been lost. No `owner` means everyone's. */
export async function horizonOf(
  registry: Registry,
  owner: string | null | undefined,
  prefix: string,
): Promise<number> {
  let latest = 0
  for (const key of owner === undefined ? await registry.keys(COLLECTION) : [keyOf(owner)]) {
    const { depth = 0, folders = [] } = (await readNote<Horizons>(registry, COLLECTION, key)) ?? {}
    for (const [folder, time] of folders)
      if (folder.startsWith(prefix) || folder === folderOf(prefix, depth)) latest = Math.max(latest, time)
  }
  return latest
}

function latestByFolder(times: [name: string, time: number][], depth: number): Map<string, number> {
  const latest = new Map<string, number>()
  for (const [name, time] of times) {
    const folder = folderOf(name, depth)
    latest.set(folder, Math.max(time, latest.get(folder) ?? 0))
  }
  return latest
}

function folderOf(name: string, depth: number): string {
  return (name.match(/[^/]*\//g) ?? []).slice(0, depth).join('')
}

/** A user's name may be too long for a key. */
function keyOf(owner: string | null): string {
  return createHash('sha256').update(JSON.stringify(owner)).digest('hex').slice(0, 32)
}
