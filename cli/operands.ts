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
  const isExcluded = (await import('../client/folder/exclusions.js')).exclusionsOf(patterns)
  const kept: string[] = []
  for (const operand of operands) {
    const paths = (await pathsOf(operand)).filter((path) => operands.length > 1 || !path.endsWith('/'))
    if (paths.some(isExcluded)) terminal.say(`Left out ${quoted(operand)}: --exclude matches it.`)
    else kept.push(operand)
  }
  return kept
}
