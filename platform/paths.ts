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
  const a = await destinationOf(one)
  const b = await destinationOf(other)
  return Boolean(segmentsBelow(a, b) ?? segmentsBelow(b, a))
}

/**
 * `join` and `resolve` take `link/..` for the folder that holds the link, and the system for the one that holds its target.
 * This gives a path that means the same to both: `given` itself, if that does.
 */
export async function unambiguous(given: string): Promise<string> {
  const segments = given.split(sep === '/' ? '/' : /[\\/]/)
  const last = segments.lastIndexOf('..')
  if (last < 0) return given
  const head = segments.slice(0, last + 1).join(sep)
  const real = await realpath(head).catch(() => undefined)
  if (real === undefined) {
    // A folder that does not exist is no link, and is only passed through.
    const way = await unambiguous(segments.slice(0, last).join(sep))
    return join(await destinationOf(way), segments.slice(last).join(sep))
  }
  if (real === (await realpath(resolve(head)).catch(() => undefined))) return given
  return [real.replace(/\/$/, ''), ...segments.slice(last + 1)].join(sep) || sep
}
