/** The orders of a listing, and what a search matches. */
import { newestFirst } from '../protocol/names.js'
import { compareNames } from '../protocol/tree.js'
import { LIMITS } from '../protocol/wire.js'
import type { ListPosition, ListQuery } from './store.js'
import type { Summary } from './upload.js'

export type Order = ListQuery['order']
export const ORDERS: readonly Order[] = ['name', 'newest']

export const COMPARE: Record<Order, (a: ListPosition, b: ListPosition) => number> = {
  name: (a, b) => compareNames(a.name, b.name) || newestFirst(a, b),
  newest: (a, b) => b.createdAt - a.createdAt || compareNames(b.id, a.id),
}

/** Whether a query's `when` selects the file. Something has happened by a moment if its time or its sequence says so. */
export function standsAt({ finishedAt, sequence = 0, retired }: Summary, when: ListQuery['when']): boolean {
  if (when === undefined) return !retired
  if (typeof when === 'string') return when === 'all' || retired !== undefined
  const hasCome = finishedAt !== undefined && (finishedAt <= when.time || sequence < when.sequence)
  return hasCome && !(retired && (retired.time <= when.time || retired.sequence < when.sequence))
}

/** The ways in which a name may have `text` in it: macOS takes accents apart, and most systems do not. */
export function spellingsOf(text: string): string[] {
  return [...new Set([text, text.normalize('NFC'), text.normalize('NFD')])]
}

export function searchFor(text = ''): RegExp | undefined {
  const spellings = spellingsOf(text.slice(0, LIMITS.nameBytes + 1))
  return text
    ? new RegExp(spellings.map((one) => one.replace(/[\\^$.*+?()[\]{}|]/g, '\\$&')).join('|'), 'i')
    : undefined
}

/** One listing out of two that answer the same query. */
export function merged<T>(
  { order, limit }: ListQuery,
  one: T[],
  other: T[],
  positionOf: (item: T) => ListPosition,
): T[] {
  if (other.length === 0) return one
  const placed = [...one, ...other].map((item) => ({ item, position: positionOf(item) }))
  return placed
    .sort((a, b) => COMPARE[order](a.position, b.position))
    .slice(0, limit)
    .map(({ item }) => item)
}
