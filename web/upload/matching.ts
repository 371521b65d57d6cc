import { type Item, isFolder, type Picked } from './item.js'

/**
 * Pairs a job's items with what was chosen, by name, if that is the same source. Names do not say so: every camera's card
 * has the same. So most sizes and dates must agree too, or only sizes where the person `isMeant` it for this job.
 */
export function pairUp(items: Item[], picked: Picked[], isMeant: boolean): Map<Item, Picked> {
  const byName = new Map<string, Item[]>()
  for (const item of items) byName.set(item.name, [...(byName.get(item.name) ?? []), item])
  const agrees = (item: Item, one: Picked): boolean =>
    item.size === one.size && (isMeant || (item.modified ?? one.modified) === one.modified)
  const pairs = new Map<Item, Picked>()
  let balance: number | undefined
  for (const one of picked) {
    const free = byName.get(one.name)?.filter((item) => !pairs.has(item)) ?? []
    const item = free.find((known) => agrees(known, one)) ?? free[0]
    if (!item) continue
    pairs.set(item, one)
    // A file that failed by changing is expected to differ.
    const hasChanged = item.failure !== undefined && !item.file
    if (!isFolder(item) && !hasChanged) balance = (balance ?? 0) + (agrees(item, one) ? 1 : -1)
  }
  return (balance ?? 1) > 0 ? pairs : new Map()
}
