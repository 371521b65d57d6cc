/** One table describes a command's options. Its flags, variables, help and reference page all follow from it. */
import { UsageError } from '../client/errors.js'
import { messageOf, quoted } from '../protocol/text.js'
import { yesOrNo } from './values.js'

export interface OptionSpec<T = unknown> {
  about: string
  /** How its value is shown in help. A switch has none. */
  value?: string
  parse?: ((text: string) => T) & { choices?: string[] }
  short?: string
  /** Shown in help. The code that uses the option applies it. */
  standard?: string
  /** It may be repeated. In its variable, this separates the values. */
  separator?: ',' | '\n'
  /** It is about one run, so it has no environment variable. */
  isPerRun?: true
  /** Its value is never echoed. */
  isSecret?: true
  /** Its variable may not be empty: going on without it would do harm, such as sending files unencrypted. */
  refusesEmpty?: true
}

export type OptionTable = Record<string, OptionSpec>

type Parsed<Spec> = Spec extends { parse: (text: string) => infer T }
  ? Spec extends { separator: string }
    ? T[]
    : T
  : boolean
export type OptionValues<Table> = { [Name in keyof Table]?: Parsed<Table[Name]> }

export function flagOf(name: string): string {
  return `--${name.replace(/[A-Z]/g, (letter) => `-${letter.toLowerCase()}`)}`
}

export function variableOf(name: string, spec: OptionSpec): string | undefined {
  return spec.isPerRun ? undefined : `LONGHAUL_${name.replace(/[A-Z]/g, '_$&').toUpperCase()}`
}

export function usageOf(name: string, { short, value }: OptionSpec): string {
  return `${short ? `${short}, ` : ''}${flagOf(name)}${value ? ` <${value}>` : ''}`
}

/** `given` holds what the command line had, as text. A flag wins over its variable; an empty variable is not set. */
export function readOptions(table: OptionTable, given: Record<string, unknown>): Record<string, unknown> {
  const values: Record<string, unknown> = {}
  for (const [name, spec] of Object.entries(table)) {
    const variable = variableOf(name, spec)
    if (spec.refusesEmpty && given[name] === undefined && variable && process.env[variable]?.trim() === '')
      throw new UsageError(`${variable} (${flagOf(name)}) must not be empty. Give it a value, or unset it.`)
    const inVariable = (variable && process.env[variable]) || undefined
    const raw =
      given[name] ??
      (spec.separator ? inVariable?.split(spec.separator).filter((text) => text.trim()) : inVariable)
    const read = (text: string): unknown => {
      try {
        return (spec.parse ?? yesOrNo)(text)
      } catch (error) {
        const source = given[name] === undefined ? `${variable} (${flagOf(name)})` : flagOf(name)
        throw new UsageError(`${source} ${messageOf(error)}${spec.isSecret ? '' : `, not ${quoted(text)}`}.`)
      }
    }
    if (raw !== undefined) values[name] = Array.isArray(raw) ? raw.map(read) : read(String(raw))
  }
  return values
}
