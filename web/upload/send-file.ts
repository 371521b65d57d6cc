/** One file through the library's upload run, with what the browser remembers of it. */
import { contentUrl } from '../../client/api/requests.js'
import type { Call } from '../../client/http/call.js'
import { lastSegment } from '../../client/http/urls.js'
import type { Pool } from '../../client/pool/pool.js'
import type { Gauge } from '../../client/transfer/progress.js'
import { type Plan, runUpload, SentDiffers } from '../../client/upload/run.js'
import { TusServer } from '../../client/upload/tus-server.js'
import { PageCall, ROOT } from '../api.js'
import { hasCode } from '../call.js'
import { BlobSource } from './blob-source.js'
import { Scan } from './checksums.js'
import { type Activity, during, type Item, newKey, type Outcome, storedName } from './item.js'

export class Mismatch extends Error {
  constructor() {
    super(
      'That is not the file that was being sent. Choose the right one, or try again to send this one from its start.',
    )
  }
}

export async function sendFile(
  call: Call,
  pool: Pool,
  item: Item,
  activity: Activity,
  record: (outcome: Outcome) => Promise<void>,
): Promise<void> {
  const { like, id, size } = item
  // It outlasts a pause, so that a large file is not read from its start again.
  item.scan ??= new Scan(item.file as File)
  if (like && !id && like.sha256 === (await during(activity, 'checking', item.scan.sha256(call.signal))))
    return record(like)
  const key = item.key ?? newKey()
  if (!id) await record({ key })
  const part: Plan['parts'][number] = { start: 0, end: size, url: id && contentUrl({ root: ROOT, id }).href }
  const save = (): Promise<void> => record({ key, id: lastSegment(new URL(part.url as string)) })
  const target = await TusServer.find(call, undefined)
  const source = new BlobSource(call, target, item, activity)
  try {
    const job = { call, pool, target, name: storedName(item), gauge: gaugeOf(item, activity) }
    const { url, sha256 } = await runUpload(job, source, { key, parts: [part] }, save)
    await record({ id: lastSegment(url), sha256 })
  } catch (error) {
    if (error instanceof SentDiffers) throw new Mismatch()
    const isGone = hasCode(error, 'not_found')
    if (!isGone && !hasCode(error, 'digest_mismatch')) throw error
    await record({})
    if (!isGone) throw new Error("The server's copy does not match this file. Send it again.")
    if (source.hasBegun || !id) throw new Error('It was deleted on the server while it was being sent.')
    await sendFile(call, pool, item, activity, record)
  }
}

function gaugeOf(item: Item, activity: Activity): Pick<Gauge, 'reset' | 'verifying'> {
  return {
    reset: (position) => {
      activity.position = item.position = position
    },
    verifying: () => {
      activity.stage = 'verifying'
    },
  }
}

/** Deletes what was sent of a file, but never a whole one. What cannot be reached expires. */
export async function abandon(id: string): Promise<void> {
  const call = new PageCall()
  await (await TusServer.find(call, undefined)).abandon(call, contentUrl({ root: ROOT, id }), {
    ifUnfinished: true,
  })
}
