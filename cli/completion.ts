/** Shell completion, written from the tables that also give the help. */
import type { CommandSpec } from './command.js'
import { flagOf, type OptionSpec } from './options.js'

export const SHELLS = ['bash', 'zsh'] as const

const isPath = ({ value }: OptionSpec): boolean => ['path', 'file', 'recipient'].includes(value ?? '')
const takesPaths = ({ operands = '' }: CommandSpec): boolean => /paths|local/i.test(operands)
const quote = (text: string): string => `'${text.replaceAll("'", "'\\''")}'`

/** The words that may follow each of `longhaul` (''), and a group's name, with what they are for. */
function wordsOf(
  commands: readonly CommandSpec[],
  groups: Record<string, string>,
): [string, Map<string, string>][] {
  const words = new Map<string, Map<string, string>>()
  for (const { name, about } of commands) {
    const [first = '', second] = name.split(' ')
    words.set('', (words.get('') ?? new Map()).set(first, groups[first] ?? about))
    if (second) words.set(first, (words.get(first) ?? new Map()).set(second, about))
  }
  return [...words]
}

export function bashScript(commands: readonly CommandSpec[], groups: Record<string, string>): string {
  const after = (spec: CommandSpec): string[] =>
    Object.entries(spec.options).flatMap(([name, option]) => {
      const patterns = [flagOf(name), option.short]
        .filter(Boolean)
        .map((flag) => quote(`${spec.name}:${flag}`))
      const action = isPath(option) ? 'paths=1' : `words=${quote(option.parse?.choices?.join(' ') ?? '')}`
      return option.value ? `    ${patterns.join('|')}) ${action} ;;` : []
    })
  const within = (spec: CommandSpec): string => {
    const flags = quote([...Object.keys(spec.options).map(flagOf), '--help'].join(' '))
    const operands = takesPaths(spec)
      ? 'paths=1'
      : `words=${quote(spec.name === 'completion' ? SHELLS.join(' ') : '')}`
    return `    ${quote(`${spec.name}:`)}*) if [[ $current == -* ]]; then words=${flags}; else ${operands}; fi ;;`
  }
  return [
    '_longhaul() {',
    '  local current=$2 previous=$3 command= words= paths=',
    `  ((COMP_CWORD > 1)) && command=\${COMP_WORDS[1]}`,
    `  case $command in ${Object.keys(groups).join('|')}) ((COMP_CWORD > 2)) && command+=" \${COMP_WORDS[2]}" ;; esac`,
    `  [[ $previous == = ]] && previous=\${COMP_WORDS[COMP_CWORD - 2]}`,
    '  case $command:$previous in',
    ...wordsOf(commands, groups).map(
      ([group, words]) => `    ${quote(`${group}:`)}*) words=${quote([...words.keys()].join(' '))} ;;`,
    ),
    ...commands.flatMap((spec) => [...after(spec), within(spec)]),
    '  esac',
    '  COMPREPLY=($(compgen -W "$words" -- "$current"))',
    '  [[ $paths ]] && compopt -o default 2>/dev/null',
    '  return 0',
    '}',
    'complete -F _longhaul longhaul',
  ].join('\n')
}

export function zshScript(commands: readonly CommandSpec[], groups: Record<string, string>): string {
  const argumentsOf = (spec: CommandSpec): string[] => [
    ...Object.entries(spec.options).flatMap(([name, option]) => {
      const choices = option.parse?.choices
      const value = option.value
        ? `:${option.value.replace(':', '')}:${isPath(option) ? '_files' : choices ? `(${choices.join(' ')})` : ' '}`
        : ''
      const flags = [flagOf(name) + (option.value ? '=' : ''), option.short].filter(Boolean)
      return flags.map(
        (flag) =>
          `${option.separator ? '*' : ''}${flag}[${option.about.replace(/[[\]\\:]/g, '\\$&')}]${value}`,
      )
    }),
    '--help[Show the help]',
    `*:operand:${takesPaths(spec) ? '_files' : spec.name === 'completion' ? `(${SHELLS.join(' ')})` : ' '}`,
  ]
  const describe = (words: Map<string, string>): string =>
    [...words].map(([word, about]) => quote(`${word}:${about}`)).join(' ')
  return [
    '#compdef longhaul',
    '_longhaul() {',
    '  local command= choices',
    '  if ((CURRENT > 2)); then command=$words[2]; shift words; ((CURRENT--)); fi',
    `  if [[ $command == (${Object.keys(groups).join('|')}) ]] && ((CURRENT > 2)); then command+=" $words[2]"; shift words; ((CURRENT--)); fi`,
    '  case $command in',
    ...wordsOf(commands, groups).map(
      ([group, words]) => `    ${quote(group)}) choices=(${describe(words)}); _describe command choices ;;`,
    ),
    ...commands.map(
      (spec) => `    ${quote(spec.name)}) _arguments ${argumentsOf(spec).map(quote).join(' ')} ;;`,
    ),
    '  esac',
    '}',
    'if [[ $funcstack[1] == _longhaul ]]; then _longhaul "$@"; else compdef _longhaul longhaul; fi',
  ].join('\n')
}
