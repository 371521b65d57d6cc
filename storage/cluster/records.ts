/** Reads uploads from the database, and adds new ones. Changing one takes a lease. */
import { noSuchFile, Problem } from '../../protocol/problems.js'
import { LIMITS, SUM_SIZE } from '../../protocol/wire.js'
import { spellingsOf } from '../listing.js'
import type { Account, Quota } from '../quota.js'
import { checkFit, refusalBy, type Usage } from '../quota.js'
import type { ListQuery } from '../store.js'
import type { DueQuery } from '../upload.js'
import { type Database, lockFor, type Query } from './database.js'
import type { ClusterUpload, Segment } from './keys.js'
import { COLUMNS, Values, valuesOf } from './rows.js'

/** The length of the column `name_start`: a whole name can be too long for an index. */
const NAME_START = 1024
const SEGMENTS_AT_ONCE = 64
const DUE_AT_ONCE = 10_000
const IS_IDLE = '(holder IS NULL OR held_until < now())'
/** Only a damaged file neither expires nor waits for anything. */
const IS_DAMAGED = 'expiry IS NULL AND chore IS NULL AND retired_at IS NULL'

export function isOwnId(id: string): boolean {
  return /^[0-9a-f]{32}$/.test(id)
}

export class Records {
  readonly #query: Query

  constructor(database: Database) {
    this.#query = database.query
  }

  async get(id: string): Promise<ClusterUpload | undefined> {
    if (!isOwnId(id)) return undefined
    return (
      await this.#query<{ record: ClusterUpload }>('SELECT record FROM longhaul_uploads WHERE id = $1', [id])
    )[0]?.record
  }

  async getMany(ids: string[]): Promise<Map<string, ClusterUpload>> {
    const text = 'SELECT record FROM longhaul_uploads WHERE id = ANY($1)'
    const rows = await this.#query<{ record: ClusterUpload }>(text, [ids.filter(isOwnId)])
    return new Map(rows.map(({ record }) => [record.id, record]))
  }

  async list(
    { owner, name, prefix, invitation, search, when, after, order, limit }: ListQuery,
    withKinds = false,
  ): Promise<ClusterUpload[]> {
    const values = new Values()
    const bytes = (text: string): string => `${values.add(Buffer.from(text))}::bytea`
    const indexed = (text: string): string => `substring(${bytes(text)} FOR ${NAME_START})`
    const isInName = (text: string): string => `position(${bytes(text)} IN folded_name) > 0`
    const age = order === 'name' ? ['sequence', 'created_at', 'id'] : ['created_at', 'id']
    const position = after && [after.sequence ?? 0, after.createdAt, String(after.id)].slice(-age.length)
    const isOlder = position && `(${age.join()}) < (${values.add(...position)})`
    const conditions = [
      withKinds ? 'true' : 'kind IS NULL',
      standsAt(when, values),
      owner !== undefined && isOwnedBy(owner, values),
      name !== undefined && `name_start = ${indexed(name)} AND name = ${bytes(name)}`,
      // No UTF-8 text holds the byte ff.
      prefix && `name_start BETWEEN ${indexed(prefix)} AND ${indexed(prefix)} || '\\xff'::bytea`,
      prefix && `position(${bytes(prefix)} IN name) = 1`,
      invitation !== undefined && `invitation = ${values.add(invitation)}`,
      search && `(${spellingsOf(search.toLowerCase()).map(isInName).join(' OR ')})`,
      after && order === 'name'
        ? `name_start >= ${indexed(after.name)} AND (name > ${bytes(after.name)} OR name = ${bytes(after.name)} AND ${isOlder})`
        : isOlder,
    ]
    const text = `SELECT record FROM longhaul_uploads WHERE ${conditions.filter(Boolean).join(' AND ')}
      ORDER BY ${order === 'name' ? 'name_start, name,' : ''} ${age.join(' DESC, ')} DESC LIMIT ${values.add(limit)}`
    return this.#select(text, values)
  }

  oldestRetired(owner: string | undefined, limit: number): Promise<ClusterUpload[]> {
    const values = new Values()
    const text = `SELECT record FROM longhaul_uploads WHERE retired_at IS NOT NULL
      AND ${owner === undefined ? 'true' : isOwnedBy(owner, values)}
      ORDER BY retired_sequence, sequence, created_at LIMIT ${values.add(limit)}`
    return this.#select(text, values)
  }

  findDamaged(owner: string | null, names?: string[]): Promise<ClusterUpload[]> {
    const values = new Values()
    const text = `SELECT record FROM longhaul_uploads WHERE ${IS_DAMAGED} AND ${isOwnedBy(owner, values)}
      AND ${names ? `name = ANY(${values.add(names.map((name) => Buffer.from(name)))}::bytea[])` : 'true'}`
    return this.#select(text, values)
  }

  findUnfinished(invitation: string): Promise<ClusterUpload[]> {
    const values = new Values()
    const text = `SELECT record FROM longhaul_uploads WHERE expiry = 'unfinished' AND invitation = ${values.add(invitation)}`
    return this.#select(text, values)
  }

  async countDamaged(): Promise<number> {
    const text = `SELECT count(*) AS files FROM longhaul_uploads WHERE ${IS_DAMAGED}`
    return (await this.#query<{ files: number }>(text))[0]?.files ?? 0
  }

  async nextSequences(count: number): Promise<number[]> {
    const text = `SELECT nextval('longhaul_sequence') AS next FROM generate_series(1, $1) ORDER BY 1`
    return (await this.#query<{ next: number }>(text, [count])).map(({ next }) => next)
  }

  async findAlike(
    owner: string | null,
    fingerprints: (string | number)[],
    limit: number,
  ): Promise<string[][]> {
    const values = new Values()
    const isOwn = isOwnedBy(owner, values)
    const idsWhere = (condition: string): string =>
      `ARRAY(SELECT id FROM longhaul_uploads WHERE ${condition} AND ${isOwn} LIMIT ${values.add(limit)})`
    const ofType = (type: string): string =>
      values.add(fingerprints.map((fingerprint) => (typeof fingerprint === type ? fingerprint : null)))
    const text = `SELECT CASE WHEN digest IS NOT NULL THEN ${idsWhere('sha256 = digest')}
      ELSE ${idsWhere(`room = size AND sha256 IS NOT NULL AND room > ${LIMITS.smallFile}`)} END AS ids
      FROM unnest(${ofType('string')}::text[], ${ofType('number')}::bigint[]) WITH ORDINALITY AS asked (digest, size, place)
      ORDER BY place`
    return (await this.#query<{ ids: string[] }>(text, values.list)).map(({ ids }) => ids)
  }

  async contentOf(owners: string[]): Promise<number[]> {
    const text = 'SELECT owner, sum(greatest(room, reserved)) AS content FROM longhaul_uploads GROUP BY owner'
    const rows = await this.#query<{ owner: Buffer | null; content: number }>(text)
    const found = new Map(rows.map(({ owner, content }) => [owner?.toString(), content]))
    return owners.map((owner) => found.get(owner) ?? 0)
  }

  async due({ now, unfinishedBefore, finishedBefore }: DueQuery): Promise<string[]> {
    const condition = `chore = 'settle' OR expiry = 'unfinished' AND active_at < $1 OR expiry = 'finished' AND active_at < $2
      OR retired_until < $3`
    const text = `SELECT id FROM longhaul_uploads WHERE (${condition}) AND ${IS_IDLE} LIMIT ${DUE_AT_ONCE}`
    return (await this.#query<{ id: string }>(text, [unfinishedBefore, finishedBefore, now])).map(
      ({ id }) => id,
    )
  }

  /** Each sender's first, then each one's second, and so on. */
  unassembled(): Promise<{ id: string; sender: string }[]> {
    return this.#query(`SELECT id, sender FROM (
        SELECT id, coalesce(invitation, owner::text, '') AS sender FROM longhaul_uploads WHERE chore = 'assemble' AND ${IS_IDLE}
      ) AS waiting ORDER BY row_number() OVER (PARTITION BY sender) LIMIT ${DUE_AT_ONCE}`)
  }

  /** Those of `stems` whose segments some upload still needs, or a batch that is being stored. */
  async neededStems(stems: string[]): Promise<string[]> {
    const text = `SELECT stem FROM unnest($1::text[]) AS asked (stem)
      WHERE EXISTS (SELECT FROM longhaul_uploads WHERE needed_stems @> ARRAY[asked.stem])
      OR EXISTS (SELECT FROM longhaul_trash WHERE stem = asked.stem AND due > now() + interval '1 minute')`
    return (await this.#query<{ stem: string }>(text, [stems])).map(({ stem }) => stem)
  }

  /** The segment that holds `position`, and some that follow it. */
  segmentsFrom(stem: string, position: number): Promise<Segment[]> {
    const text = `SELECT start, length, key, object_size AS "objectSize" FROM longhaul_segments
      WHERE stem = $1 AND start >= (SELECT max(start) FROM longhaul_segments WHERE stem = $1 AND start <= $2)
      ORDER BY start LIMIT ${SEGMENTS_AT_ONCE}`
    return this.#query<Segment>(text, [stem, position])
  }

  async sums({ id, stem }: ClusterUpload, first: number, end: number): Promise<Buffer> {
    if (first >= end) return Buffer.alloc(0)
    const text = `SELECT first_block, sums FROM longhaul_sums WHERE stem = $1 AND first_block < $3
      AND first_block >= (SELECT max(first_block) FROM longhaul_sums WHERE stem = $1 AND first_block <= $2)
      ORDER BY first_block`
    const rows = await this.#query<{ first_block: number; sums: Buffer }>(text, [stem, first, end])
    const start = (first - (rows[0]?.first_block ?? 0)) * SUM_SIZE
    const length = (end - first) * SUM_SIZE
    const sums = Buffer.concat(rows.map((row) => row.sums)).subarray(start, start + length)
    if (sums.length === length) return sums
    if ((await this.get(id))?.stem !== stem) throw noSuchFile()
    throw new Problem('upload_damaged', "The file's block checksums are damaged. Upload it again.")
  }

  async #select(text: string, values: Values): Promise<ClusterUpload[]> {
    return (await this.#query<{ record: ClusterUpload }>(text, values.list)).map(({ record }) => record)
  }
}

function isOwnedBy(owner: string | null, values: Values): string {
  return owner === null ? 'owner IS NULL' : `owner = ${values.add(Buffer.from(owner))}`
}

/** The rule of `standsAt` in `../listing.ts`. */
function standsAt(when: ListQuery['when'], values: Values): string {
  if (when === undefined) return 'retired_at IS NULL'
  if (typeof when === 'string') return when === 'all' ? 'true' : 'retired_at IS NOT NULL'
  const time = values.add(when.time)
  const sequence = values.add(when.sequence)
  return `expiry IS DISTINCT FROM 'unfinished' AND (coalesce(finished_at, active_at) <= ${time} OR sequence < ${sequence})
    AND (retired_at IS NULL OR retired_at > ${time} AND retired_sequence >= ${sequence})`
}

/** Returns those whose ids were free. */
export async function insertRecords(query: Query, uploads: ClusterUpload[]): Promise<ClusterUpload[]> {
  const values = new Values()
  // In one order, so that two batches with the same files cannot wait for each other.
  const rows = uploads
    .toSorted((a, b) => (a.id < b.id ? -1 : 1))
    .map((upload) => `(${values.add(upload.id, upload.stem, upload.reserved ?? 0, ...valuesOf(upload))})`)
  const text = `INSERT INTO longhaul_uploads (id, stem, reserved, ${COLUMNS}) VALUES ${rows.join()}
    ON CONFLICT DO NOTHING RETURNING id`
  const inserted = new Set((await query<{ id: string }>(text, values.list)).map(({ id }) => id))
  return uploads.filter(({ id }) => inserted.has(id))
}

/**
 * To be called in the transaction that has just taken `wanted` more, which it undoes by throwing.
 * Those of one account pass one at a time, so two uploads cannot both be given the last of the room.
 */
export async function checkQuotas(query: Query, quotas: Quota[], wanted: Usage): Promise<void> {
  if (quotas.length === 0 || (wanted.content <= 0 && wanted.records <= 0)) return
  const accounts = quotas.map(({ invitation, owner }) => JSON.stringify([invitation, owner]))
  for (const account of accounts.sort()) await lockFor(query, `quota ${account}`)
  const refusals: (Problem | undefined)[] = []
  for (const quota of quotas) {
    const { content, records } = await usageOf(query, quota)
    const before = { content: content - wanted.content, records: records - wanted.records }
    refusals.push(refusalBy(quota, before, wanted))
  }
  checkFit(refusals)
}

export async function usageOf(query: Query, { invitation, owner, isRetired }: Account): Promise<Usage> {
  const values = new Values()
  const account = invitation
    ? `invitation = ${values.add(invitation)}`
    : owner
      ? `owner = ${values.add(Buffer.from(owner))}`
      : 'true'
  const text = `SELECT sum(greatest(room, reserved)) AS content, sum(octet_length(record::text)) AS records
    FROM longhaul_uploads WHERE ${account} ${isRetired ? 'AND retired_at IS NOT NULL' : ''}`
  const [{ content, records }] = (await query<Usage>(text, values.list)) as [Usage]
  return { content: Number(content), records: Number(records) }
}
