/** Everything that a command prints: results on stdout, progress and notices on stderr. */

import type { FolderFailure, Notice, Progress } from '../client/types.js'
import type { OptionError } from '../protocol/option-error.js'
import { formatDuration, formatSize, messageOf, printable, quoted } from '../protocol/text.js'
import { flagOf } from './options.js'

const CLEAR_LINE = '\r\u001b[K'
/** Between progress lines when stderr is not a terminal. */
const PLAIN_INTERVAL = 5000

export function printError(error: unknown): void {
  const option = (error as Partial<OptionError> | undefined)?.option
  process.stderr.write(`longhaul: ${printable(messageOf(error))}${option ? ` See ${flagOf(option)}.` : ''}\n`)
}

export function table(rows: string[][]): string[] {
  const widths = (rows[0] ?? []).map((_, column) =>
    rows.reduce((most, row) => Math.max(most, row[column]?.length ?? 0), 0),
  )
  return rows.map((row) =>
    row.map((cell, column) => (column < row.length - 1 ? cell.padEnd(widths[column] ?? 0) : cell)).join('  '),
  )
}

export class Terminal {
  readonly #isJson: boolean
  readonly #isQuiet: boolean
  readonly #isLive = process.stderr.isTTY && process.env.TERM !== 'dumb'
  #hasBar = false
  #isPooled = false
  #unwritten = ''
  #nextPlainLine = Date.now() + 1000

  constructor({ json, quiet }: { json?: boolean; quiet?: boolean }) {
    this.#isJson = json ?? false
    this.#isQuiet = quiet ?? false
  }

  /** Prints `value` with --json, and `lines` without. */
  result(value: unknown, ...lines: string[]): void {
    this.clear()
    for (const line of this.#isJson ? [JSON.stringify(value)] : lines)
      process.stdout.write(`${printable(line)}\n`)
  }

  /** The same, for results that come by the thousand: those of one moment share a write. */
  oneOfMany(value: unknown, line: string): void {
    if (this.#unwritten === '') process.nextTick(() => this.clear())
    this.#unwritten += `${printable(this.#isJson ? JSON.stringify(value) : line)}\n`
  }

  /** A result with --json, and otherwise only a notice. */
  event(value: unknown, message: string): void {
    if (this.#isJson) this.result(value)
    else this.say(message)
  }

  /** A line of stdout that --json leaves out. */
  heading(line: string): void {
    if (!this.#isJson) this.result(undefined, line)
  }

  say(message: string): void {
    this.clear()
    if (!this.#isQuiet) process.stderr.write(`${printable(message)}\n`)
  }

  warn(message: string): void {
    this.onNotice({ code: 'limited', message, isWarning: true })
  }

  error(error: unknown): void {
    this.clear()
    printError(error)
  }

  /** An error about a local file names that file. Any other is told with the name of the one that met it. */
  readonly onFailure = ({ name, error }: FolderFailure): void => {
    const isNamed = 'path' in error || error.message.includes(quoted(name))
    this.error(isNamed ? error : `${quoted(name)}: ${error.message}`)
  }

  readonly onNotice = ({ message, isWarning }: Notice): void => {
    // A warning is part of the result, so --quiet does not hide it.
    if (this.#isQuiet && isWarning) process.stderr.write(`${printable(message)}\n`)
    else this.say(message)
  }

  progress(): ((progress: Progress) => void) | undefined {
    if (this.#isQuiet) return undefined
    return (progress) => {
      if (this.#isLive) {
        this.#isPooled ||= (progress.connections ?? 0) > 1
        process.stderr.write(
          CLEAR_LINE + withBar(progress, (process.stderr.columns || 80) - 1, this.#isPooled),
        )
        this.#hasBar = true
      } else if (Date.now() >= this.#nextPlainLine) {
        this.#nextPlainLine = Date.now() + PLAIN_INTERVAL
        this.say(describe(progress))
      }
    }
  }

  clear(): void {
    if (this.#hasBar) process.stderr.write(CLEAR_LINE)
    this.#hasBar = false
    if (this.#unwritten) process.stdout.write(this.#unwritten)
    this.#unwritten = ''
  }
}

function fractionOf({ position, size, files }: Progress): number | undefined {
  return size === null || files?.isCounting ? undefined : size === 0 ? 1 : Math.min(1, position / size)
}

function describe(progress: Progress): string {
  const { phase, position, size, bytesPerSecond, secondsLeft, files, bytesSaved, connections = 0 } = progress
  const fraction = fractionOf(progress)
  const more = files?.isCounting ? '+' : ''
  const pace = [
    `${formatSize(bytesPerSecond)}/s`,
    secondsLeft !== null && `${formatDuration(secondsLeft * 1000)} left`,
  ]
  return [
    fraction !== undefined && `${Math.floor(fraction * 100)}%`,
    formatSize(position) + (size === null ? '' : ` of ${formatSize(size)}${more}`),
    files && `${files.done}/${files.total}${more} files`,
    ...(phase === 'verifying' ? ['verifying'] : pace),
    phase !== 'verifying' && connections > 1 && `${connections} connections`,
    bytesSaved && `${formatSize(bytesSaved)} saved`,
  ]
    .filter(Boolean)
    .join('  ')
}

/** `isPooled` once there have been several connections. */
function withBar(progress: Progress, columns: number, isPooled: boolean): string {
  const text = describe(progress)
  const fraction = fractionOf(progress)
  // The width depends on the terminal and not on the text, so the bar keeps still while the figures change.
  const width = Math.min(
    40,
    columns - (progress.files ? 72 : 56) - (isPooled ? 17 : 0) - (progress.bytesSaved ? 17 : 0),
  )
  if (fraction === undefined || width < 5) return text.slice(0, columns)
  const done = Math.round(fraction * width)
  return `${'█'.repeat(done)}${'░'.repeat(width - done)} ${text}`.slice(0, columns)
}
