import { quoted } from '../protocol/text.js'
import type { Terminal } from './terminal.js'

/**
 * Drops the operands that `--exclude` matches, as when a shell has expanded `*`. A folder that is named alone is never
 * dropped: the patterns are then about what is in it, where something may well have its name.
 */
export async function withoutExcluded(
  operands: string[],
  patterns: string[] | undefined,
  terminal: Terminal,
  /** The paths to match an operand by. A folder's end in a slash. */
  pathsOf: (operand: string) => Promise<string[]>,
): Promise<string[]> {
  if (!patterns) return operands
  const { exclusionsOf, linesOf } = await import('../client/folder/exclusions.js')
  const without = (unwanted: RegExp): ((path: string) => boolean) =>
    exclusionsOf(linesOf(patterns).filter((pattern) => !unwanted.test(pattern)))
  const excludesName = exclusionsOf(patterns)
  // The star of `* !*.jpg` is not about the folders on the way to a file.
  const excludesPath = without(/^\/?\*+$/)
  const excludesFile = (path: string): boolean => (path.includes('/') ? excludesPath : excludesName)(path)
  // Stars and slashes alone name no folder: they choose among what is in each.
  const excludesFolder = without(/^[*/]+$/)
  const kept: string[] = []
  for (const operand of operands) {
    const paths = await pathsOf(operand)
    const isFolder = paths.some((path) => path.endsWith('/'))
    const message = `Left out ${quoted(operand)}: --exclude matches it.`
    if (!isFolder && paths.some(excludesFile)) terminal.say(message)
    else if (isFolder && operands.length > 1 && paths.some(excludesFolder)) terminal.warn(message)
    else kept.push(operand)
  }
  return kept
}
