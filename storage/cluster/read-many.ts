import { buffer } from 'node:stream/consumers'
import { forEachLimited } from '../../platform/concurrency.js'
import { LIMITS } from '../../protocol/wire.js'
import type { WholeFile } from '../store.js'
import { stateOf } from '../upload.js'
import { unlessGone } from './bucket.js'
import { type ClusterUpload, fileKey, packKey } from './keys.js'
import type { Backend } from './lease.js'

const GETS_AT_ONCE = 16

/** A pack goes once its files are assembled, which may be between the look at their rows and the GET. */
export async function readMany(backend: Backend, ids: string[]): Promise<(WholeFile | undefined)[]> {
  const { files, hasLostObject } = await readOnce(backend, ids)
  return hasLostObject ? (await readOnce(backend, ids)).files : files
}

/** Files that still share a pack share a GET. */
async function readOnce(
  { bucket, records }: Backend,
  ids: string[],
): Promise<{ files: (WholeFile | undefined)[]; hasLostObject: boolean }> {
  const byKey = new Map<string, { upload: ClusterUpload; start: number }[]>()
  const uploads = await records.getMany(ids)
  let room = LIMITS.batchBytes
  for (const upload of [...new Set(ids)].flatMap((id) => uploads.get(id) ?? [])) {
    const { stem, offset, pack, isAssembled } = upload
    if (
      stateOf(upload) !== 'ready' ||
      offset > Math.min(room, LIMITS.batchFileSize) ||
      !(isAssembled || pack)
    )
      continue
    room -= offset
    const [key, start] = isAssembled || !pack ? [fileKey(stem), 0] : [packKey(pack.stem), pack.start]
    if (!byKey.has(key)) byKey.set(key, [])
    byKey.get(key)?.push({ upload, start })
  }
  const found = new Map<string, WholeFile>()
  let hasLostObject = false
  await forEachLimited(byKey, GETS_AT_ONCE, async ([key, files]) => {
    const first = Math.min(...files.map(({ start }) => start))
    const end = Math.max(...files.map(({ start, upload }) => start + upload.offset))
    const get = async (): Promise<Buffer> =>
      end > first ? buffer(await bucket.open(key, { start: first, end })) : Buffer.alloc(0)
    const bytes = await bucket.attempt(get).catch(unlessGone)
    hasLostObject ||= !bytes
    for (const { upload, start } of bytes?.length === end - first ? files : [])
      found.set(upload.id, {
        upload,
        content: Buffer.from((bytes as Buffer).subarray(start - first, start - first + upload.offset)),
      })
  })
  return { files: ids.map((id) => found.get(id)), hasLostObject }
}
