import { realpath } from 'node:fs/promises'
import { basename, dirname, isAbsolute, join, relative, resolve, sep } from 'node:path'

/** The segments that lead from `folder` down to `path`; undefined if it is not inside. */
export function segmentsBelow(folder: string, path: string): string[] | undefined {
  const way = relative(folder, path)
  const segments = way === '' ? [] : way.split(sep)
  return isAbsolute(way) || segments[0] === '..' ? undefined : segments
}

/** Where a path leads through symbolic links, even if its end is yet to be made. */
async function destinationOf(given: string): Promise<string> {
  const path = resolve(given)
  return realpath(path).catch(async () =>
    dirname(path) === path ? path : join(await destinationOf(dirname(path)), basename(path)),
  )
}

export async function overlap(one: string, other: string): Promise<boolean> {
  const [a, b] = [await destinationOf(one), await destinationOf(other)]
  return Boolean(segmentsBelow(a, b) ?? segmentsBelow(b, a))
}
