import { stat } from 'node:fs/promises'
import { forEachLimited } from '../../platform/concurrency.js'

/** By how much the room that deleting these files frees falls short of their sizes, because of hard links. */
export async function stillLinked(paths: string[]): Promise<number> {
  const linksLeft = new Map<bigint, bigint>()
  let kept = 0
  await forEachLimited(paths, 16, async (path) => {
    const stats = await stat(path, { bigint: true }).catch(() => undefined)
    if (!stats) return
    const left = (linksLeft.get(stats.ino) ?? stats.nlink) - 1n
    linksLeft.set(stats.ino, left)
    if (left > 0n) kept += Number(stats.size)
  })
  return kept
}
