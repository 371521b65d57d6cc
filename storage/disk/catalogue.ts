import { LIMITS } from '../../protocol/wire.js'
import type { Quota, Usage } from '../quota.js'
import type { ListPosition, ListQuery } from '../store.js'
import type { DueQuery } from '../upload.js'
import { hasExpired } from '../upload.js'
import type { Entry } from './catalogue-entry.js'

type Order = ListQuery['order']
type Comparison = (a: ListPosition, b: ListPosition) => number

const byText = (a: string, b: string): number => (a < b ? -1 : a > b ? 1 : 0)
const oldestFirst: Comparison = (a, b) => a.createdAt - b.createdAt || byText(a.id, b.id)
const COMPARE: Record<Order, Comparison> = {
  name: (a, b) => byText(a.name, b.name) || oldestFirst(b, a),
  newest: (a, b) => oldestFirst(b, a),
}

/** An index of the directory, in memory, for lists, quotas and expiry. The records on disk are the truth. */
export class Catalogue {
  /** Room promised to uploads in flight and not yet written. */
  owed = 0
  readonly #entries = new Map<string, Entry>()
  readonly #used = new Map<string, Usage>()
  /** Each order is sorted when first asked for, and kept so from then on. */
  readonly #sorted = new Map<Order, Entry[]>()

  has(id: string): boolean {
    return this.#entries.has(id)
  }

  set(entry: Entry): void {
    const known = this.#entries.get(entry.id)
    if (known && COMPARE.name(known, entry) === 0) {
      this.#count(known, -1)
      this.#count(Object.assign(known, entry), 1)
      return
    }
    this.delete(entry.id)
    this.#entries.set(entry.id, entry)
    this.#count(entry, 1)
    for (const [order, entries] of this.#sorted) entries.splice(firstAfter(entries, entry, order), 0, entry)
  }

  delete(id: string): void {
    const entry = this.#entries.get(id)
    if (!entry) return
    this.#entries.delete(id)
    this.#count(entry, -1)
    for (const [order, entries] of this.#sorted) entries.splice(firstAfter(entries, entry, order) - 1, 1)
  }

  used(quota: Quota): Usage {
    return this.#used.get(accountOf(quota)) ?? { content: 0, records: 0 }
  }

  list(query: ListQuery): Entry[] {
    if ((query.search?.length ?? 0) > LIMITS.nameBytes) return []
    const entries = this.inOrder(query.order)
    const prefix = query.name ?? query.prefix ?? ''
    const search = query.search && new RegExp(query.search.replace(/[\\^$.*+?()[\]{}|]/g, '\\$&'), 'i')
    const isByName = query.order === 'name'
    let index = query.after ? firstAfter(entries, query.after, query.order) : 0
    if (isByName) {
      index = Math.max(
        index,
        firstAfter(entries, { name: prefix, createdAt: Number.MAX_VALUE, id: '' }, 'name'),
      )
    }
    const found: Entry[] = []
    for (; index < entries.length && found.length < query.limit; index++) {
      const entry = entries[index] as Entry
      if (query.name === undefined ? !entry.name.startsWith(prefix) : entry.name !== query.name) {
        if (isByName) break
        continue
      }
      const isVisible = entry.isListed && (query.owner === undefined || entry.owner === query.owner)
      if (isVisible && (!search || search.test(entry.name))) found.push(entry)
    }
    return found
  }

  due(query: DueQuery): string[] {
    const ids: string[] = []
    for (const entry of this.#entries.values()) {
      if (entry.isUnsettled || hasExpired(entry.expiry, entry.activeAt, query)) ids.push(entry.id)
    }
    return ids
  }

  inOrder(order: Order): Entry[] {
    const entries = this.#sorted.get(order) ?? [...this.#entries.values()].sort(COMPARE[order])
    this.#sorted.set(order, entries)
    return entries
  }

  #count(entry: Entry, sign: 1 | -1): void {
    const add = (account: string): void => {
      const used = this.#used.get(account) ?? { content: 0, records: 0 }
      used.content += sign * entry.room
      used.records += sign * entry.recordSize
      this.#used.set(account, used)
    }
    this.owed += sign * entry.owed
    add(accountOf({}))
    if (entry.owner) add(accountOf({ owner: entry.owner }))
    if (entry.invitation) add(accountOf({ invitation: entry.invitation }))
  }
}

function accountOf({ owner, invitation }: Omit<Quota, 'bytes'>): string {
  return invitation ? `invitation ${invitation}` : owner ? `owner ${owner}` : 'all'
}

function firstAfter(entries: Entry[], position: ListPosition, order: Order): number {
  let low = 0
  for (let high = entries.length; low < high; ) {
    const middle = (low + high) >>> 1
    if (COMPARE[order](entries[middle] as Entry, position) <= 0) low = middle + 1
    else high = middle
  }
  return low
}
