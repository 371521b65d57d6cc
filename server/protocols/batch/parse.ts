import { createHash } from 'node:crypto'
import { mapInTurns } from '../../../platform/cooperate.js'
import { BATCH_PREFIX, type BatchFile, type BatchManifest } from '../../../protocol/batch.js'
import type { Metadata } from '../../../protocol/metadata.js'
import { Problem } from '../../../protocol/problems.js'
import { quoted } from '../../../protocol/text.js'
import { LIMITS } from '../../../protocol/wire.js'
import type { SmallFile } from '../../uploads/batch.js'

const malformed = (reason: string): Problem =>
  new Problem('bad_request', `The batch is malformed: ${reason}. Nothing of it was kept.`)
const damaged = (what: string): Problem =>
  new Problem('checksum_mismatch', `${what} does not match its SHA-256. Send the batch again.`)

/** Throws unless every part of the body is as its manifest says. */
export async function parseBatch(body: Buffer): Promise<SmallFile[]> {
  let end = BATCH_PREFIX + (body.length < BATCH_PREFIX ? 0 : body.readUInt32BE(0))
  if (end > body.length) throw malformed('it ends before its manifest does')
  const text = body.subarray(BATCH_PREFIX, end)
  if (!createHash('sha256').update(text).digest().equals(body.subarray(4, BATCH_PREFIX)))
    throw damaged('The manifest')
  const manifest = manifestIn(text)
  if (manifest.files.reduce((sum, { size, held }) => sum + (held ? 0 : size), end) !== body.length)
    throw malformed('its length is not that of its files')
  const shared = Object.entries(manifest.metadata ?? {})
  return mapInTurns(manifest.files, ({ name, size, sha256, metadata, kind, after, held }) => {
    end += held ? 0 : size
    const content = held ? undefined : body.subarray(end - size, end)
    if (content && createHash('sha256').update(content).digest('hex') !== sha256)
      throw damaged(quoted(name.slice(0, 200)))
    return {
      metadata: Object.fromEntries([...Object.entries(metadata ?? {}), ...shared, ['filename', name]]),
      content,
      size,
      sha256,
      kind,
      salt: after,
    }
  })
}

function manifestIn(text: Buffer): BatchManifest {
  let manifest: Partial<BatchManifest> | null
  try {
    manifest = JSON.parse(String(text))
  } catch {
    throw malformed('its manifest is not JSON')
  }
  const { files, metadata } = manifest ?? {}
  if (!Array.isArray(files) || !isMetadata(metadata))
    throw malformed('its manifest needs "files", and metadata of strings')
  if (files.length > LIMITS.batchFiles) throw malformed(`it has more than ${LIMITS.batchFiles} files`)
  // Every file's record repeats it.
  if (JSON.stringify(metadata ?? {}).length * files.length > LIMITS.batchBytes)
    throw malformed('it has too much metadata for so many files')
  for (const [index, file] of files.entries()) {
    const fault = faultOf(file ?? {})
    if (fault) throw malformed(`file ${index + 1} ${fault}`)
  }
  if (new Set(files.map(({ name }) => name)).size < files.length) throw malformed('a name is in it twice')
  return { files, metadata }
}

function faultOf({
  name,
  size,
  sha256,
  metadata,
  kind,
  after,
  held,
}: Partial<BatchFile>): string | undefined {
  if (typeof name !== 'string' || name === '' || /\p{Surrogate}/u.test(name)) return 'needs a name in Unicode'
  if (typeof size !== 'number' || !Number.isInteger(size) || size < 0 || size > LIMITS.batchFileSize)
    return `needs a size from 0 to ${LIMITS.batchFileSize}`
  if (typeof sha256 !== 'string' || !/^[0-9a-f]{64}$/.test(sha256)) return 'needs a sha256 in lower-case hex'
  if (!isMetadata(metadata) || !['undefined', 'string'].includes(typeof after))
    return 'has a value that is not a string'
  if (held !== undefined && (held !== true || kind !== undefined))
    return 'can be "held" only as a regular file, with true'
  if (kind === 'folder')
    return size === 0 && name.endsWith('/') ? undefined : 'is a folder, so needs size 0 and a final slash'
  if (kind === 'link')
    return size > 0 && size <= LIMITS.nameBytes && !name.endsWith('/')
      ? undefined
      : 'is a link, so needs a target'
  return kind === undefined ? undefined : 'is of an unknown kind'
}

function isMetadata(value: unknown): value is Metadata | undefined {
  if (value === undefined) return true
  return (
    typeof value === 'object' &&
    value !== null &&
    !Array.isArray(value) &&
    Object.values(value).every((text) => typeof text === 'string')
  )
}
