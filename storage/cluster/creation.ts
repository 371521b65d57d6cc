/** New uploads: one, perhaps with its content, or a batch whose files share one object. */
import { createHash, randomBytes } from 'node:crypto'
import { Problem } from '../../protocol/problems.js'
import type { Quota } from '../quota.js'
import type { WholeFile } from '../store.js'
import { reservedSizeOf, type Upload } from '../upload.js'
import type { Query } from './database.js'
import { type ClusterUpload, fileKey, packKey, withStem } from './keys.js'
import type { Backend } from './lease.js'
import { checkQuotas, insertRecords } from './records.js'
import { recordSizeOf } from './rows.js'

export async function create(
  backend: Backend,
  draft: Upload,
  quotas: Quota[],
  content?: Buffer,
): Promise<boolean> {
  const upload: ClusterUpload = { ...withStem(draft), isAssembled: content ? true : undefined }
  const object = content && { stem: upload.stem, key: fileKey(upload.stem), content }
  return (await insert(backend, [upload], quotas, object)).length > 0
}

/** A PUT for each file would be the whole cost of a batch. They get objects of their own in the background. */
export async function createMany(backend: Backend, files: WholeFile[], quotas: Quota[]): Promise<boolean[]> {
  if (files.length === 0) return []
  const stem = `pack-${randomBytes(16).toString('hex')}`
  let end = 0
  const uploads = files.map(({ upload, content }): ClusterUpload => {
    end += content.length
    return { ...withStem(upload), pack: { stem, start: end - content.length } }
  })
  const content = Buffer.concat(files.map((file) => file.content))
  const inserted = new Set(await insert(backend, uploads, quotas, { stem, key: packKey(stem), content }))
  return uploads.map((upload) => inserted.has(upload))
}

/** Returns those whose ids were free. `object` counts as trash until a record of it exists. */
async function insert(
  { database, bucket, notifications }: Backend,
  uploads: ClusterUpload[],
  quotas: Quota[],
  object?: { stem: string; key: string; content: Buffer },
): Promise<ClusterUpload[]> {
  if (object) {
    await database.query(`INSERT INTO longhaul_trash VALUES ($1, true, now() + interval '10 minutes')`, [
      object.stem,
    ])
    await bucket.put(object.key, [object.content], createHash('sha256').update(object.content).digest('hex'))
  }
  const record = async (query: Query): Promise<ClusterUpload[]> => {
    const fresh = await insertRecords(query, uploads)
    if (fresh.length === 0) return fresh
    const total = (sizeOf: (upload: ClusterUpload) => number): number =>
      fresh.reduce((sum, upload) => sum + sizeOf(upload), 0)
    if (quotas.length > 0)
      await checkQuotas(query, quotas, { content: total(reservedSizeOf), records: total(recordSizeOf) })
    const rescue = `DELETE FROM longhaul_trash WHERE stem = $1 AND due > now() + interval '1 minute' RETURNING stem`
    if (object && (await query(rescue, [object.stem])).length === 0)
      throw new Problem('request_interrupted', 'Storing the file took too long. Send it again.')
    return fresh
  }
  let inserted: ClusterUpload[] = []
  try {
    inserted = await database.transaction(record)
  } finally {
    // A refused file goes at once. The row is gone if the record was committed after all.
    if (object && inserted.length === 0)
      await database
        .query('UPDATE longhaul_trash SET due = now() WHERE stem = $1', [object.stem])
        .catch(() => {})
  }
  for (const upload of inserted) notifications.tell({ upload })
  return inserted
}
