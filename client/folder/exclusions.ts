import ignore from 'ignore'
import { UsageError } from '../errors.js'

/** The matcher remembers every path that it is asked about, so it is replaced now and then. */
const MOST_REMEMBERED = 10_000

/** Takes a path within the folder. A folder's ends in a slash. */
export type IsExcluded = (path: string) => boolean

export const NOTHING: IsExcluded = () => false

/** Patterns are as in `.gitignore`. */
export function exclusionsOf(patterns: string[] = []): IsExcluded {
  if (!Array.isArray(patterns) || patterns.some((pattern) => typeof pattern !== 'string'))
    throw new UsageError('The option exclude must be a list of patterns.')
  if (patterns.length === 0) return NOTHING
  const create = (): ignore.Ignore =>
    ignore({ ignorecase: false, allowRelativePaths: true }).add(patterns.join('\n'))
  let [matcher, asked] = [create(), 0]
  return (path) => {
    if (++asked % MOST_REMEMBERED === 0) matcher = create()
    return path !== '' && matcher.ignores(path)
  }
}
