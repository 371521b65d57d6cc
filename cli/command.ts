import type { OptionTable, OptionValues } from './options.js'

export interface Invocation<Table> {
  operands: string[]
  options: OptionValues<Table>
  /** Which options were on the command line, rather than in the environment. */
  typed: Set<string>
  /** Aborted by Ctrl-C and SIGTERM. */
  signal: AbortSignal
}

export interface CommandSpec<Table extends OptionTable = OptionTable> {
  /** One word, or a group's and its own. */
  name: string
  operands?: string
  about: string
  options: Table
  examples: string[]
  /** Resolves to the exit code; nothing means 0. It imports what it needs, so that other commands start fast. */
  run(invocation: Invocation<Table>): Promise<number | undefined> | Promise<void>
}

export function defineCommand<const Table extends OptionTable>(spec: CommandSpec<Table>): CommandSpec {
  return spec as CommandSpec
}
