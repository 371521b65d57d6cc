/** Ties a bucket to one database. With another, its unfinished uploads would look abandoned and be deleted. */
import { createHash, randomUUID } from 'node:crypto'
import { json } from 'node:stream/consumers'
import { isProblem } from '../../protocol/problems.js'
import { messageOf, quoted } from '../../protocol/text.js'
import type { Registry } from '../store.js'
import { type Bucket, unlessGone } from './bucket.js'
import { MARKER_KEY, segmentPrefix } from './keys.js'

const VERSION = 1
const CREDENTIALS = 'Check AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY'
const REASONS: Record<string, string> = {
  NoSuchBucket: 'it does not exist. Create it, or check --s3-bucket',
  InvalidAccessKeyId: `the service does not know the access key. ${CREDENTIALS}`,
  SignatureDoesNotMatch: `the secret key is wrong. ${CREDENTIALS}`,
  CredentialsProviderError: `there are no credentials. ${CREDENTIALS}`,
  AccessDenied: 'these credentials may not read, write and list it',
  PermanentRedirect: 'it is in another region. Check --s3-region',
  AuthorizationHeaderMalformed: 'it is in another region. Check --s3-region',
}

interface Marker {
  version: number
  cluster: string
}

/** Its errors are for the operator. */
export async function claimBucket(bucket: Bucket, registry: Registry): Promise<void> {
  const cluster = await registry.putIfAbsent('cluster', 'id', randomUUID())
  // Read first: it is written before this flag is, so a set flag always finds it.
  const hasBucket = await registry.get('cluster', 'has-bucket')
  let reason: string | undefined
  try {
    const marker = (await bucket
      .attempt(async () => json(await bucket.open(MARKER_KEY)))
      .catch(unlessGone)) as Marker | undefined
    reason = conflict(marker, cluster, hasBucket === true)
    if (!reason && !marker) await write(bucket, MARKER_KEY, { version: VERSION, cluster } satisfies Marker)
    else if (!reason) await checkWritable(bucket)
  } catch (error) {
    const cause = ((error as Error).cause ?? error) as Error
    reason = REASONS[cause.name] ?? `${messageOf(cause)}. Check --s3-endpoint and --s3-region`
  }
  if (reason) throw new Error(`Cannot use the bucket ${quoted(bucket.name)}: ${reason}.`)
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

function conflict(marker: Marker | undefined, cluster: string, hasBucket: boolean): string | undefined {
  if (!marker)
    return hasBucket
      ? `this database keeps its files in another bucket, the one with ${MARKER_KEY}`
      : undefined
  if (marker.version > VERSION)
    return `it was written by a newer Longhaul (format ${marker.version}); upgrade to open it`
  return marker.cluster === cluster
    ? undefined
    : 'it belongs to another database. Check --database-url, or use another bucket'
}
