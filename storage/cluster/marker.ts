/** Ties a bucket to one database. With another, its unfinished uploads would look abandoned and be deleted. */

import { createHash, randomUUID } from 'node:crypto'
import { json } from 'node:stream/consumers'
import { OptionError } from '../../protocol/option-error.js'
import { isProblem } from '../../protocol/problems.js'
import { quoted } from '../../protocol/text.js'
import type { Registry } from '../store.js'
import { type Bucket, unlessGone } from './bucket.js'
import { MARKER_KEY, segmentPrefix } from './keys.js'

const VERSION = 1

type Refusal = ReturnType<Bucket['explain']>

interface Marker {
  version: number
  cluster: string
}

/** Its errors are for the operator. */
export async function claimBucket(bucket: Bucket, registry: Registry): Promise<void> {
  const cluster = await registry.putIfAbsent('cluster', 'id', randomUUID())
  // Read first: it is written before this flag is, so a set flag always finds it.
  const hasBucket = await registry.get('cluster', 'has-bucket')
  let refusal: Refusal | undefined
  try {
    const marker = (await bucket
      .attempt(async () => json(await bucket.open(MARKER_KEY)))
      .catch(unlessGone)) as Marker | undefined
    refusal = conflict(marker, cluster, hasBucket === true)
    if (!refusal && !marker) await write(bucket, MARKER_KEY, { version: VERSION, cluster } satisfies Marker)
    else if (!refusal) await checkWritable(bucket)
  } catch (error) {
    refusal = bucket.explain(error)
  }
  if (refusal)
    throw new OptionError(`Cannot use the bucket ${quoted(bucket.name)}: ${refusal.reason}.`, refusal.option)
  await registry.put('cluster', 'has-bucket', true)
}

function write(bucket: Bucket, key: string, value: object): Promise<void> {
  const content = Buffer.from(JSON.stringify(value))
  return bucket.put(key, [content], createHash('sha256').update(content).digest('hex'))
}

/** Under a key of its own: some services limit how often one key is written, and others keep every version. */
async function checkWritable(bucket: Bucket): Promise<void> {
  const key = `${segmentPrefix(`probe-${randomUUID()}`)}0`
  try {
    await write(bucket, key, {})
    await bucket.purge(key)
  } catch (error) {
    // A node must start on a full bucket, so that files can be deleted.
    if (!isProblem(error, 'storage_full')) throw error
  }
}

function conflict(marker: Marker | undefined, cluster: string, hasBucket: boolean): Refusal | undefined {
  if (!marker && hasBucket)
    return { reason: `this database keeps its files in another bucket, the one with ${MARKER_KEY}` }
  if (marker && marker.version > VERSION)
    return { reason: `it was written by a newer Longhaul (format ${marker.version}); upgrade to open it` }
  if (!marker || marker.cluster === cluster) return undefined
  return {
    reason: 'it belongs to another database. Name that one, or use another bucket',
    option: 'databaseUrl',
  }
}
