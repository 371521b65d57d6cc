import { yieldIfLong } from '../../../platform/cooperate.js'
import { countWhile } from '../../../platform/search.js'
import type { EntryKind } from '../../../protocol/tree.js'
import { COMPARE, type Order, searchFor, standsAt } from '../../listing.js'
import type { Account, Usage } from '../../quota.js'
import type { ListPosition, ListQuery } from '../../store.js'
import {
  expiryKind,
  isNameless,
  isPart,
  isUnsettled,
  type Retired,
  reservedSizeOf,
  type Summary,
  summaryOf,
  type Upload,
} from '../../upload.js'

const BARE_RECORD = 256

/** What the index knows of a stored file. */
export interface Entry extends Summary {
  room: number
  /** About how many bytes its record takes. */
  recordSize: number
  /** Room that is promised to the upload and not yet written. */
  owed: number
  expiry: ReturnType<typeof expiryKind>
  isUnsettled: boolean
  isListed: boolean
  isPart: boolean
  isNameless: boolean
}

export function entryOf(upload: Upload): Entry {
  const entry = summaryOf(upload) as Entry
  entry.room = reservedSizeOf(upload)
  entry.recordSize =
    BARE_RECORD + Buffer.byteLength(JSON.stringify(upload.metadata) + (upload.metadataHeader ?? ''))
  entry.owed = entry.state === 'receiving' ? Math.max(0, entry.room - upload.offset) : 0
  entry.expiry = expiryKind(upload)
  entry.isUnsettled = isUnsettled(upload)
  entry.isListed = !upload.joinedInto
  entry.isPart = isPart(upload)
  entry.isNameless = isNameless(upload)
  return entry
}

/** Only these go into a snapshot: their records seldom change. */
export function isFinal(entry: Entry): boolean {
  return entry.state === 'ready' && entry.isListed && !entry.isUnsettled
}

/** A final entry as it is stored. */
export type Row = [
  name: string,
  createdAt: number,
  id: string,
  size: number,
  sha256: string,
  tailSum: number,
  activeAt: number,
  recordSize: number,
  owner: string | null,
  invitation: string | 0,
  kind: EntryKind | 0,
  executable: 1 | 0,
  modified: number | null,
  // Rows of version 2 end here.
  sequence?: number,
  finishedAt?: number | null,
  retired?: Retired | 0,
]

export function rowOf(entry: Entry): Row {
  const { name, createdAt, id, size, sha256, tailSum, activeAt, recordSize, owner } = entry
  return [
    name,
    createdAt,
    id,
    size,
    sha256 as string,
    tailSum,
    activeAt,
    recordSize,
    owner,
    entry.invitation ?? 0,
    entry.kind ?? 0,
    entry.executable ? 1 : 0,
    entry.modified ?? null,
    entry.sequence ?? 0,
    entry.finishedAt ?? null,
    entry.retired ?? 0,
  ]
}

export function entryIn(row: Row): Entry {
  const [
    name,
    createdAt,
    id,
    size,
    sha256,
    tailSum,
    activeAt,
    recordSize,
    owner,
    invitation,
    kind,
    executable,
    modified,
    sequence,
    finishedAt = activeAt,
    retired,
  ] = row
  return {
    id,
    name,
    size,
    createdAt,
    sequence: sequence || undefined,
    state: 'ready',
    damaged: undefined,
    sha256,
    owner,
    invitation: invitation || undefined,
    kind: kind || undefined,
    executable: executable ? true : undefined,
    modified: modified ?? undefined,
    tailSum,
    finishedAt: finishedAt ?? undefined,
    retired: retired || undefined,
    room: size,
    recordSize,
    owed: 0,
    activeAt,
    expiry: 'finished',
    isUnsettled: false,
    isListed: true,
    isPart: false,
    isNameless: false,
  }
}

/** The index of the first of `sorted` that comes after `position`. */
export function firstAfter(sorted: readonly ListPosition[], position: ListPosition, order: Order): number {
  return countWhile(sorted.length, (at) => COMPARE[order](sorted[at] as ListPosition, position) <= 0)
}

const NAMES_AT_ONCE = 32

/** A query as a walk along one order. */
export class Selection {
  /** The walk starts after this. */
  readonly start: ListPosition | undefined
  readonly #search: RegExp | undefined

  constructor(
    readonly query: ListQuery,
    private readonly isWanted: (entry: Entry) => boolean,
  ) {
    const { order, after, name, prefix = '', search } = query
    const first = { name: name ?? prefix, sequence: Number.MAX_VALUE, createdAt: 0, id: '' }
    this.start = order === 'name' && !(after && COMPARE.name(after, first) > 0) ? first : after
    this.#search = searchFor(search)
  }

  /** Like `collect`, for a list that nobody changes meanwhile. */
  async collectInTurns(sorted: readonly Entry[], found: Entry[]): Promise<boolean> {
    for (let start = 0; start < sorted.length; start += NAMES_AT_ONCE) {
      await yieldIfLong()
      if (!this.collect(sorted.slice(start, start + NAMES_AT_ONCE), found)) return false
    }
    return true
  }

  /** Adds what matches in `sorted` to `found`. Returns false once nothing later can. */
  collect(sorted: readonly Entry[], found: Entry[]): boolean {
    const { order, limit, name, prefix = '', owner, invitation, when } = this.query
    for (let index = this.start ? firstAfter(sorted, this.start, order) : 0; index < sorted.length; index++) {
      const entry = sorted[index] as Entry
      const isNamed = name === undefined ? entry.name.startsWith(prefix) : entry.name === name
      if (!isNamed && order === 'name') return false
      const isVisible =
        entry.isListed &&
        (owner === undefined || entry.owner === owner) &&
        (invitation === undefined || entry.invitation === invitation) &&
        standsAt(entry, when) &&
        this.isWanted(entry)
      if (isNamed && isVisible && (this.#search?.test(entry.name) ?? true) && found.push(entry) >= limit)
        return false
    }
    return true
  }
}

/** What each quota's account holds. */
export class Totals {
  readonly byAccount: Map<string, Usage>

  constructor(pairs: Iterable<[string, Usage]> = []) {
    this.byAccount = new Map(structuredClone([...pairs]))
  }

  of(account: Account): Usage {
    return this.byAccount.get(accountOf(account)) ?? { content: 0, records: 0 }
  }

  add({ owner, invitation, room, recordSize, retired }: Entry, sign: 1 | -1): void {
    const accounts: (Account | '' | null | undefined)[] = [
      {},
      owner && { owner },
      invitation && { invitation },
    ]
    if (retired) accounts.push({ isRetired: true }, owner && { owner, isRetired: true })
    for (const quota of accounts) {
      if (!quota) continue
      const used = this.of(quota)
      used.content += sign * room
      used.records += sign * recordSize
      this.byAccount.set(accountOf(quota), used)
    }
  }
}

function accountOf({ owner, invitation, isRetired }: Account): string {
  const whose = invitation ? `invitation ${invitation}` : owner ? `owner ${owner}` : 'all'
  return isRetired ? `retired of ${whose}` : whose
}
