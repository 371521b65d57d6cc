import { formatDuration, formatSize } from '../protocol/text.js'

const AGES: [Intl.RelativeTimeFormatUnit, number][] = [
  ['year', 31_536_000_000],
  ['month', 2_592_000_000],
  ['day', 86_400_000],
  ['hour', 3_600_000],
  ['minute', 60_000],
]

export function formatAge(time: string): string {
  const age = Date.now() - Date.parse(time)
  const [unit, length] = AGES.find(([, least]) => age >= least) ?? []
  return unit && length
    ? new Intl.RelativeTimeFormat('en').format(-Math.floor(age / length), unit)
    : 'just now'
}

export function formatDate(time: string): string {
  return new Date(time).toLocaleString(undefined, { dateStyle: 'medium', timeStyle: 'short' })
}

export function formatAmount(position: number, size: number | null): string {
  return size === null ? formatSize(position) : `${formatSize(position)} of ${formatSize(size)}`
}

export function formatPace(position: number, size: number | null, bytesPerSecond: number): string {
  const left =
    size !== null &&
    bytesPerSecond > 0 &&
    `${formatDuration(((size - position) / bytesPerSecond) * 1000)} left`
  return [formatAmount(position, size), `${formatSize(bytesPerSecond)}/s`, left].filter(Boolean).join(' · ')
}

export function countOf(count: number, noun: string): string {
  return `${count.toLocaleString('en')} ${noun}${count === 1 ? '' : 's'}`
}

export function facts(...parts: (string | false | null | undefined)[]): string {
  return parts.filter(Boolean).join(' · ')
}
