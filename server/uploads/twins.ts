/** A twin is a finished file of the same owner with the same content. Other people's files are never looked at. */

import { createHash } from 'node:crypto'
import { sampledBlocks } from '../../protocol/delta.js'
import { newestFirst } from '../../protocol/names.js'
import { blockOf } from '../../protocol/wire.js'
import type { Store } from '../../storage/store.js'
import { stateOf, type Upload } from '../../storage/upload.js'

const MOST_TWINS = 32
/** With more files of one size than this, as with the volumes of an archive, a twin is taken to be likely. */
const MOST_SAMPLED = 32

type Owner = Upload['owner']

function isSound(upload: Upload | undefined, owner: Owner): upload is Upload {
  return upload?.owner === owner && stateOf(upload) === 'ready' && !upload.kind
}

/** The newest, since a file that has rotted is mended by sending it again. */
export async function findTwin(
  store: Store,
  owner: Owner,
  sha256: string,
  except?: string,
): Promise<Upload | undefined> {
  const [ids = []] = await store.findAlike(owner, [sha256], MOST_TWINS)
  const uploads = await Promise.all(ids.filter((id) => id !== except).map((id) => store.get(id)))
  const twins = uploads.filter((upload) => isSound(upload, owner)).filter((twin) => twin.sha256 === sha256)
  return twins.sort(newestFirst)[0]
}

/** Whether a file of this size and these samples is worth hashing before it is sent. */
export async function mayHaveTwin(
  store: Store,
  owner: Owner,
  size: number,
  samples: number[],
): Promise<boolean> {
  const [ids = []] = await store.findAlike(owner, [size], MOST_SAMPLED + 1)
  if (ids.length > MOST_SAMPLED) return true
  const isAlike = async (id: string): Promise<boolean> => {
    const upload = await store.get(id)
    if (!isSound(upload, owner) || upload.size !== size) return false
    for (const [index, block] of sampledBlocks(size).entries()) {
      const sum =
        block < blockOf(size)
          ? (await store.readSums(upload, block, block + 1)).readUInt32BE()
          : upload.tailSum
      if (sum !== samples[index]) return false
    }
    return true
  }
  return (await Promise.all(ids.map((id) => isAlike(id).catch(() => false)))).includes(true)
}

/** For small files: the id of a likely twin of each SHA-256 that has one. */
export async function smallTwins(
  store: Store,
  owner: Owner,
  sha256s: string[],
): Promise<Map<string, string>> {
  const distinct = [...new Set(sha256s)]
  const found = distinct.length > 0 ? await store.findAlike(owner, distinct, 1) : []
  return new Map(distinct.flatMap((sha256, index) => (found[index] ?? []).map((id) => [sha256, id] as const)))
}

/** The contents of those twins by their SHA-256s, as they hash now, so one that has rotted is not among them. */
export async function contentsOf(store: Store, owner: Owner, ids: string[]): Promise<Map<string, Buffer>> {
  const files = ids.length > 0 ? await store.readMany([...new Set(ids)]) : []
  return new Map(
    files.flatMap((file) =>
      file && isSound(file.upload, owner)
        ? [[createHash('sha256').update(file.content).digest('hex'), file.content] as const]
        : [],
    ),
  )
}
