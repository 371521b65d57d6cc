/** Deleting from the bucket. What is to go is first written to `longhaul_trash`, so a crash forgets nothing. */
import { forEachLimited } from '../../platform/concurrency.js'
import { FILES, fileKey, SEGMENTS, segmentPrefix } from './keys.js'
import type { Backend } from './lease.js'

const BATCH = 20

/** Empties some of the trash, and returns true if there may be more. */
export async function emptyTrash(backend: Backend, signal: AbortSignal): Promise<boolean> {
  const { database, bucket } = backend
  // Putting them off keeps other nodes away, and brings them back if this one dies.
  const claimed = await database.query<{ stem: string; with_file: boolean }>(
    `UPDATE longhaul_trash SET due = now() + interval '30 seconds' WHERE (stem, with_file) IN
      (SELECT stem, with_file FROM longhaul_trash WHERE due <= now() LIMIT ${BATCH} FOR UPDATE SKIP LOCKED)
      RETURNING stem, with_file`,
  )
  const needed = new Set(
    claimed.length > 0 ? await backend.records.neededStems(claimed.map(({ stem }) => stem)) : [],
  )
  await forEachLimited(claimed, 4, async ({ stem, with_file: withFile }) => {
    // A pack goes with the last of its files, each of which puts it here again.
    if (!needed.has(stem)) await dropLeftovers(backend, stem, signal)
    if (withFile) await bucket.purge(fileKey(stem), signal)
    await database.query('DELETE FROM longhaul_trash WHERE stem = $1 AND with_file = $2 AND due > now()', [
      stem,
      withFile,
    ])
  })
  return claimed.length === BATCH
}

/** Finds what a node wrote after its upload was gone, as one that wakes from a freeze may. */
export async function dropOrphans(backend: Backend, signal: AbortSignal): Promise<void> {
  const { bucket, records } = backend
  // An upload is recorded before its first object is written, so looking in this order is safe.
  const drop = async (stems: string[]): Promise<void> => {
    const needed = new Set(await records.neededStems(stems))
    for (const stem of stems) if (!needed.has(stem)) await dropLeftovers(backend, stem, signal)
  }
  for await (const folders of bucket.list(SEGMENTS, true))
    await drop(folders.map((folder) => folder.slice(SEGMENTS.length, -1)))
  await drop((await bucket.unfinishedMultiparts(FILES)).map(({ key }) => key.slice(FILES.length)))
}

/** Everything of a stem but its finished object. */
async function dropLeftovers(
  { bucket, database }: Backend,
  stem: string,
  signal: AbortSignal,
): Promise<void> {
  for (const multipart of await bucket.unfinishedMultiparts(fileKey(stem))) await multipart.abort()
  await bucket.purge(segmentPrefix(stem), signal)
  await database.query('DELETE FROM longhaul_segments WHERE stem = $1', [stem])
  await database.query('DELETE FROM longhaul_windows WHERE stem = $1', [stem])
}
