/** One page of a folder in any order, in memory that does not follow the folder's size. */

import { Problem } from '../../protocol/problems.js'
import { compareNames } from '../../protocol/tree.js'
import { badCursor } from '../http/parameters.js'
import type { Child } from './level.js'

/** Folders first, then by size or date, then by name. */
type Key = [isFile: number, value: number, name: string]

const VALUES: Record<string, (child: Child) => number> = {
  name: () => 0,
  largest: ({ size }) => -size,
  smallest: ({ size }) => size,
  newest: ({ createdAt }) => -createdAt,
  oldest: ({ createdAt }) => createdAt,
}

let collator: Intl.Collator | undefined

function compare(a: Key, b: Key): number {
  // As people count: "take 2" before "take 10".
  collator ??= new Intl.Collator('en', { numeric: true })
  return a[0] - b[0] || a[1] - b[1] || collator.compare(a[2], b[2]) || compareNames(a[2], b[2])
}

export async function pageOf(
  runs: AsyncIterable<Child[]>,
  { order, cursor, limit }: { order: string; cursor: string | undefined; limit: number },
): Promise<{ children: Child[]; cursor: string | null }> {
  const valueIn = Object.hasOwn(VALUES, order) && VALUES[order]
  if (!valueIn) throw new Problem('bad_request', `order must be one of ${Object.keys(VALUES).join(', ')}.`)
  const after = cursor === undefined ? undefined : keyIn(cursor)
  let best: [Key, Child][] = []
  for await (const run of runs) {
    const worst = best[limit]?.[0]
    for (const child of run) {
      const key: Key = [child.id ? 1 : 0, valueIn(child), child.name]
      if ((!worst || compare(key, worst) < 0) && (!after || compare(key, after) > 0)) best.push([key, child])
    }
    best = best.sort(([a], [b]) => compare(a, b)).slice(0, limit + 1)
  }
  const last = best.length > limit ? best[limit - 1]?.[0] : undefined
  return {
    children: best.slice(0, limit).map(([, child]) => child),
    cursor: last ? Buffer.from(JSON.stringify(last)).toString('base64url') : null,
  }
}

function keyIn(cursor: string): Key {
  try {
    const key = JSON.parse(Buffer.from(cursor, 'base64url').toString())
    if (key.map((part: unknown) => typeof part).join() === 'number,number,string') return key
  } catch {
    // Refused below, like any other text that is not one of our cursors.
  }
  throw badCursor()
}
