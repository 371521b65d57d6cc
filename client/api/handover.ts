/** What a client tells a server about a transfer as a whole. The page uses it too. */
import { pause } from '../../platform/concurrency.js'
import { JOB_PULSE, type SubmissionRecord } from '../../protocol/handover.js'
import { hasStatus } from '../errors.js'
import type { Call } from '../http/call.js'
import { askJson } from './requests.js'

/** A job that is over sooner is not worth two requests. */
const WORTH_ANNOUNCING = 500

export type Announcement = Pick<SubmissionRecord, 'from' | 'message'> & SubmissionRecord['announced']

/** For a call that has a `submission`. False if the server is too old to know of them. */
export function announceSubmission(call: Call, root: URL, announcement: Announcement): Promise<boolean> {
  return askJson(call, root, 'api/submission', 'PUT', announcement).then(
    () => true,
    (error: unknown) => {
      if (hasStatus(error, 404) && error.code === 'not_found') return false
      // An expired invitation still takes the rest of what has begun, and says so of each new file.
      return hasStatus(error, 410) || Promise.reject(error)
    },
  )
}

export async function finishSubmission(call: Call, root: URL): Promise<void> {
  await askJson(call, root, 'api/submission/finish', 'POST')
}

/** Tells a share's maker that this many of its files are here, and proven. It never fails. */
export function sendReceipt(call: Call, root: URL, files: number): Promise<void> {
  return call.cleanUp((brief) => post(brief, new URL('api/receipts', root), { files }))
}

/** Runs `work`, which uploads these folders, and lets the server warn whoever shares one of them meanwhile. */
export async function whileAnnounced<T>(
  call: Call,
  root: URL,
  folders: string[],
  work: () => Promise<T>,
): Promise<T> {
  const tell = (own: Call, running: boolean): Promise<void> =>
    post(own, new URL('api/jobs', root), { folders, running })
  const child = call.child()
  let telling: Promise<void> | undefined
  const pulse = async (): Promise<void> => {
    for (let wait = WORTH_ANNOUNCING; ; wait = JOB_PULSE) {
      await pause(wait, child.call.signal)
      telling = call.cleanUp((brief) => tell(brief, true))
    }
  }
  if (folders.length > 0) pulse().catch(() => {})
  try {
    return await work()
  } finally {
    child.end()
    await telling?.then(() => call.cleanUp((brief) => tell(brief, false)))
  }
}

/** One attempt, whose answer does not matter. */
async function post(call: Call, url: URL, body: object): Promise<void> {
  const headers = { 'content-type': 'application/json' }
  ;(await call.attempt({ method: 'POST', url, headers, body: () => JSON.stringify(body) })).discard()
}
