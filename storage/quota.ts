import { Problem } from '../protocol/problems.js'
import { formatSize } from '../protocol/text.js'
import { KiB } from '../protocol/wire.js'

/** All uploads, one owner's, or those sent through one invitation. */
export interface Account {
  owner?: string
  invitation?: string
}

/** A cap on the room that an account takes. */
export interface Quota extends Account {
  bytes: number
}

/** What uploads take of a quota: the bytes of their content, and of their records. */
export interface Usage {
  content: number
  records: number
}

/** Records may go this far past a quota, so that content of exactly its size still fits. */
const RECORD_ALLOWANCE = 24 * KiB

/** Throws unless `wanted` fits beside `used`. */
export function checkQuota(quota: Quota, used: Usage, wanted: Usage): void {
  const forContent = quota.bytes - used.content
  const forBoth = forContent + RECORD_ALLOWANCE - used.records
  const isContentTooLarge = wanted.content > Math.max(0, forContent)
  const [needed, left] = isContentTooLarge
    ? [wanted.content, forContent]
    : [wanted.content + wanted.records, forBoth]
  if (needed <= Math.max(0, left)) return
  const rest = isContentTooLarge
    ? `of ${formatSize(quota.bytes)} is left`
    : "is left, counting the files' records"
  const amounts = `${formatSize(needed)} is needed, and ${formatSize(Math.max(0, left))} ${rest}`
  if (quota.invitation) {
    throw new Problem('too_large', `This invitation is too small: ${amounts}. Ask for a larger one.`)
  }
  const whose = quota.owner ? "The owner's" : "The server's"
  throw new Problem('quota_exceeded', `${whose} quota is full: ${amounts}. Delete files or raise the quota.`)
}
