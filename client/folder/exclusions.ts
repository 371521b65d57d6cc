import ignore from 'ignore'
import { UsageError } from '../errors.js'

/** The matcher remembers every path that it is asked about, so it is replaced now and then. */
const MOST_REMEMBERED = 10_000

/** Takes a path within the folder. A folder's ends in a slash. */
export type IsExcluded = (path: string) => boolean

export const NOTHING: IsExcluded = () => false

/** Patterns are as in `.gitignore`, but none is a comment. */
export function exclusionsOf(patterns: string[] = []): IsExcluded {
  if (!Array.isArray(patterns) || patterns.some((pattern) => typeof pattern !== 'string'))
    throw new UsageError('The option exclude must be a list of patterns.')
  if (patterns.length === 0) return NOTHING
  const create = (): ignore.Ignore =>
    ignore({ ignorecase: false, allowRelativePaths: true }).add(linesOf(patterns).flatMap(readingsOf))
  let matcher = create()
  let asked = 0
  return (path) => {
    if (++asked % MOST_REMEMBERED === 0) matcher = create()
    return path !== '' && matcher.ignores(path)
  }
}

/** Whether one of the patterns that exclude matches the first path and not the second. */
export function distinctionsOf(patterns: string[] = []): (path: string, other: string) => boolean {
  const each = linesOf(patterns).flatMap((line) => (line.startsWith('!') ? [] : [exclusionsOf([line])]))
  return (path, other) => each.some((matches) => matches(path) && !matches(other))
}

export function linesOf(patterns: string[]): string[] {
  return patterns.flatMap((text) => text.split(/\r?\n/))
}

/** Whatever a person who typed this may mean: its accents composed or not, and its last spaces as part of a name or not. */
function readingsOf(typed: string): string[] {
  const pattern = typed.replace(/^#/, '\\#')
  const spaced = pattern.replace(/(?<![\\ ]) +$/, (spaces) => '\\ '.repeat(spaces.length))
  return [...new Set([pattern, spaced].flatMap((one) => [one, one.normalize('NFC'), one.normalize('NFD')]))]
}
