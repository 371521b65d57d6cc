import { createRequire } from 'node:module'
import { isatty } from 'node:tty'
import { Command, CommanderError, Option } from 'commander'
import { spellTermsWith } from '../client/terms.js'
import { codeOf } from '../platform/system-error.js'
import type { CommandSpec } from './command.js'
import { COMMANDS, GROUPS } from './commands/index.js'
import { EXIT, EXIT_HELP, exitCodeOf } from './exit-codes.js'
import { type OptionSpec, readOptions, usageOf, variableOf } from './options.js'
import { printError } from './terminal.js'
import { commandTermFor } from './terms.js'

/** After Ctrl-C, progress is saved for this long at most. */
const LAST_EFFORT = 4500

export async function main(args: string[]): Promise<void> {
  spellTermsWith(commandTermFor)
  const interruption = new AbortController()
  const interrupt = (): void => {
    if (interruption.signal.aborted) return
    interruption.abort()
    setTimeout(() => process.exit(EXIT.interrupted), LAST_EFFORT).unref()
  }
  process.on('SIGINT', interrupt).on('SIGTERM', interrupt)
  // Node undoes what `nohup` does to this signal. All that is left to show is that no output goes to the terminal.
  const needsTerminal = process.platform === 'win32' || isatty(1) || isatty(2)
  process.on('SIGHUP', () => needsTerminal && interrupt())
  process.stderr.on('error', () => {})
  process.stdout.on('error', (error) => {
    // A reader that has had enough, like `head`, is not worth a message.
    if (codeOf(error) !== 'EPIPE') printError(`Cannot write to standard output: ${error.message}.`)
    process.exit(EXIT.failed)
  })

  const code = await run(args, interruption.signal).catch((error: unknown) => {
    if (error instanceof CommanderError) return error.exitCode === 0 ? EXIT.done : EXIT.usage
    printError(interruption.signal.aborted ? 'Interrupted. Run the same command again to resume.' : error)
    return interruption.signal.aborted ? EXIT.interrupted : exitCodeOf(error)
  })
  process.exitCode = code
  // Something may still hold the process, such as a stdin that was never read to its end.
  const exit = (): never => process.exit(code)
  if (process.stdout.writableLength === 0) exit()
  else process.stdout.write('', exit)
}

async function run(args: string[], signal: AbortSignal): Promise<number> {
  let code: number = EXIT.done
  const program = new Command('longhaul')
    .description('Resumable, verified transfer of very large files.')
    .version(createRequire(import.meta.url)('../../package.json').version)
    .exitOverride()
    .configureOutput({ outputError: (text) => printError(`${oneLine(text)} See --help.`) })
    .addHelpText(
      'after',
      `\nExamples:\n${indent(['longhaul serve', 'longhaul upload film.mov', 'longhaul download film.mov -o copy.mov'])}\n\n${EXIT_HELP}`,
    )
  for (const spec of COMMANDS) {
    const command = declare(program, spec)
    command.action(async () => {
      const given = command.opts()
      const options = readOptions(spec.options, given)
      code =
        (await spec.run({
          operands: command.args,
          options: options as never,
          typed: new Set(Object.keys(given)),
          signal,
        })) ?? EXIT.done
    })
  }
  await program.parseAsync(args, { from: 'user' })
  return code
}

function declare(program: Command, spec: CommandSpec): Command {
  const [first = '', second] = spec.name.split(' ')
  const parent = second
    ? (program.commands.find((known) => known.name() === first) ??
      program.command(first).description(GROUPS[first] ?? ''))
    : program
  const command = parent
    .command(second ?? first)
    .description(spec.about)
    .addHelpText('after', `\nExamples:\n${indent(spec.examples)}`)
  if (spec.operands) command.arguments(spec.operands)
  for (const [name, option] of Object.entries(spec.options)) {
    const declared = new Option(usageOf(name, option), helpOf(name, option))
    command.addOption(
      option.separator
        ? declared.argParser((text: string, earlier: string[] = []) => [...earlier, text])
        : declared,
    )
  }
  return command
}

function helpOf(name: string, option: OptionSpec): string {
  const notes = [option.standard && `default: ${option.standard}`, variableOf(name, option)].filter(Boolean)
  return notes.length > 0 ? `${option.about} (${notes.join('; ')})` : option.about
}

function indent(lines: string[]): string {
  return lines.map((line) => `  ${line}`).join('\n')
}

function oneLine(message: string): string {
  const text = message
    .replace(/^error: /, '')
    .trim()
    .replace('\n', ' ')
    .replace(/\.?$/, '.')
  return text.charAt(0).toUpperCase() + text.slice(1)
}
