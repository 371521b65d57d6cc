/** Reads the values of options as people type them. Each throws a sentence that follows the option's name. */

import type { Scope } from '../protocol/record.js'
import { isEmail } from '../protocol/text.js'
import { normaliseSha256 } from '../protocol/wire.js'

const SECONDS: Record<string, number> = { ms: 0.001, s: 1, m: 60, h: 3600, d: 86_400, w: 604_800 }
const DURATION_PART =
  /(\d+(?:\.\d+)?|\.\d+) ?(ms|s(?:ec(?:ond)?s?)?|m(?:in(?:ute)?s?)?|h(?:(?:ou)?rs?)?|d(?:ays?)?|w(?:eeks?)?)(?![a-z]) ?/g

/** As in coreutils: K, M, G and KiB, MiB, GiB count in 1024s, and KB, MB, GB in 1000s. */
export function size(text: string): number {
  const [, number, prefix, suffix] =
    /^(\d+(?:\.\d+)?|\.\d+) ?(?:([kmgtp])(ib?|b)?|b)?$/i.exec(text.trim()) ?? []
  const power = prefix ? 'kmgtp'.indexOf(prefix.toLowerCase()) + 1 : 0
  const bytes = Math.round(Number(number) * (suffix?.toLowerCase() === 'b' ? 1000 : 1024) ** power)
  if (!Number.isSafeInteger(bytes)) throw new Error('must be a size such as 500M, 10 MiB or 1.5G')
  return bytes
}

export function positiveSize(text: string): number {
  return aboveZero(size(text))
}

export function rate(text: string): number {
  const [, number, prefix = ' '] =
    /^(\d+(?:\.\d+)?|\.\d+) ?([kmgt])?(?:bits?(?:\/s)?|bps)$/i.exec(text.trim()) ?? []
  // MBps is bytes, as some write it.
  if (number && !text.includes('Bps'))
    return aboveZero(Math.round((Number(number) * 1000 ** ' kmgt'.indexOf(prefix.toLowerCase())) / 8))
  try {
    return positiveSize(text.trim().replace(/(\/|p)s$/, ''))
  } catch {
    throw new Error('must be a rate above zero, such as 10M for bytes a second, or 100Mbit')
  }
}

/** In milliseconds. A bare number counts seconds. */
export function duration(text: string): number {
  const lower = text.trim().toLowerCase()
  const spelled = /^\d+(\.\d+)?$/.test(lower) ? `${lower}s` : lower
  let seconds = 0
  const rest = spelled.replace(DURATION_PART, (_part, number: string, unit: string) => {
    seconds += Number(number) * (SECONDS[unit === 'ms' ? unit : unit.charAt(0)] as number)
    return ''
  })
  if (rest !== '' || spelled === '') throw new Error('must be a duration such as 90s, 1h30m or 7d')
  return Math.round(seconds * 1000)
}

export function positiveDuration(text: string): number {
  return aboveZero(duration(text))
}

/** In milliseconds since 1970. A date means the end of that day, and a time without a zone is local. */
function dateIn(text: string): number | undefined {
  const [, day, time = '23:59:59.999', zone = ''] =
    /^(\d{4}-\d\d-\d\d)(?:[T ](\d\d:\d\d(?::\d\d(?:\.\d+)?)?) ?(Z|UTC|[+-]\d\d(?::?\d\d)?)?)?$/i.exec(
      text.trim(),
    ) ?? []
  const offset = zone
    .replace(/^(z|utc)$/i, 'Z')
    .replace(/^(.\d\d):?(\d\d)?$/, (_all, hours, minutes = '00') => `${hours}:${minutes}`)
  const parsed = Date.parse(`${day}T${time}${offset}`)
  // JavaScript would take the 30th of February for a day in March.
  return parsed >= 0 && new Date(`${day}T00:00Z`).toISOString().startsWith(day as string) ? parsed : undefined
}

/** A duration where a slip would cost files: a bare 30 might mean days, and 1M a month. */
export function period(text: string): number {
  if (/^\s*0+\s*$/.test(text)) return 0
  try {
    if (!/^[\d.\s]+$|M(?![a-zA-Z])/.test(text)) return duration(text)
  } catch {
    // Refused below, with better examples.
  }
  throw new Error('must be 0, or a duration with its unit, such as 12h, 30d or 8w')
}

export function periodOrOff(text: string): number {
  try {
    return /^(off|never)$/i.test(text.trim()) ? 0 : period(text)
  } catch {
    throw new Error('must be off, or a duration with its unit, such as 12h, 30d or 8w')
  }
}

/** In milliseconds since 1970. */
export function pastTime(text: string): number {
  try {
    return dateIn(text) ?? Math.max(0, Date.now() - period(text.replace(/ +ago\s*$/i, '')))
  } catch {
    throw new Error(
      'must be a date such as 2031-01-31 or "2031-01-31 18:00", or a duration ago such as 12h or 3d',
    )
  }
}

/** From now, in milliseconds. */
export function durationOrDate(text: string): number {
  const end = dateIn(text)
  if (end !== undefined && end <= Date.now()) throw new Error('must be in the future')
  if (end !== undefined) return end - Date.now()
  try {
    return positiveDuration(text)
  } catch {
    throw new Error(
      'must be a duration such as 48h or 7d, or a date such as 2031-01-31 or "2031-01-31 18:00"',
    )
  }
}

export function durationOrNever(text: string): number {
  return text.trim().toLowerCase() === 'never' ? 0 : duration(text)
}

export function wholeNumber(least: number, most: number): (text: string) => number {
  return (text) => {
    const number = /^\d+$/.test(text.trim()) ? Number(text) : Number.NaN
    if (number >= least && number <= most) return number
    throw new Error(`must be a whole number from ${least} to ${most}`)
  }
}

export function autoOr(parse: (text: string) => number): (text: string) => number | 'auto' {
  return (text) => {
    try {
      return text.trim().toLowerCase() === 'auto' ? 'auto' : parse(text)
    } catch (error) {
      throw new Error(`${(error as Error).message}, or auto`)
    }
  }
}

type Choosing<Choice> = ((text: string) => Choice) & { choices: Choice[] }

export function oneOf<const Choice extends string>(...choices: Choice[]): Choosing<Choice> {
  const choose = (text: string): Choice => {
    const choice = choices.find((known) => known === text.trim().toLowerCase())
    if (choice) return choice
    throw new Error(`must be one of ${choices.join(', ')}`)
  }
  return Object.assign(choose, { choices })
}

export const autoOnOff: Choosing<'auto' | 'on' | 'off'> = oneOf('auto', 'on', 'off')

export function filled(text: string): string {
  if (text.trim() === '') throw new Error('must not be empty')
  return text
}

export function secret(text: string): string {
  if (/^[ -~]+$/.test(text.trim())) return text.trim()
  throw new Error('must be one line of ASCII')
}

/** An address without a scheme means http. */
export function address(text: string): string {
  const url = /^[a-z][\w+.-]*:\/\//i.test(text.trim()) ? text.trim() : `http://${text.trim()}`
  if (/^https?:/i.test(url) && URL.canParse(url)) return url
  throw new Error('must be an http or https address, such as https://files.example.com')
}

export function fullUrl(text: string): string {
  if (!/^https?:\/\//i.test(text.trim())) throw new Error('must start with http:// or https://')
  return address(text)
}

export function origin(text: string): string {
  return text.trim() === '*' ? '*' : new URL(fullUrl(text)).origin
}

export function header(text: string): [string, string] {
  const [, name, value] = /^\s*([\w!#$%&'*+.^`|~-]+)\s*:(.*)$/.exec(text.trimEnd()) ?? []
  if (name === undefined || value === undefined) throw new Error("must look like 'Name: value'")
  return [name, value.trim()]
}

export function sha256(text: string): string {
  const hex = normaliseSha256(text.trim().replace(/^sha256:/i, ''))
  if (!hex) throw new Error('must be 64 hex digits')
  return hex
}

export function scopes(text: string): Scope[] {
  const names = [
    ...new Set(
      text
        .toLowerCase()
        .split(/[\s,]+/)
        .filter(Boolean),
    ),
  ]
  if (names.length > 0 && names.every((name) => ['read', 'write', 'admin'].includes(name)))
    return names as Scope[]
  throw new Error('must list some of read, write and admin, with commas')
}

export function email(text: string): string {
  if (isEmail(text.trim())) return text.trim()
  throw new Error('must be one e-mail address, such as files@example.com')
}

export function emailOrNone(text: string): string {
  return text.trim() && email(text)
}

export function yesOrNo(text: string): boolean {
  if (/^(1|true|yes|on)$/i.test(text.trim())) return true
  if (/^(0|false|no|off)$/i.test(text.trim())) return false
  throw new Error('must be true or false')
}

function aboveZero(value: number): number {
  if (value > 0) return value
  throw new Error('must be more than zero')
}
