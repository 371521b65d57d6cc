import { Problem, type ProblemCode } from '../protocol/problems.js'
import { formatSize } from '../protocol/text.js'
import { KiB } from '../protocol/wire.js'

/** All uploads, one owner's, or those sent through one invitation. */
export interface Account {
  owner?: string
  invitation?: string
  /** Only the retired versions among them. */
  isRetired?: true
}

/** A cap on the room that an account takes. */
export interface Quota extends Account {
  bytes: number
  /** This much of what the account holds is about to be deleted, and does not count. Below zero, it has used more than it holds. */
  credit?: number
}

/** What uploads take of a quota: the bytes of their content, and of their records. */
export interface Usage {
  content: number
  records: number
}

/** Records may go this far past a quota, so that content of exactly its size still fits. */
const RECORD_ALLOWANCE = 24 * KiB

/** How many bytes must be freed of one owner's files, or of anybody's: of content, and of content and records together. */
export interface Shortfall {
  owner?: string
  content: number
  both: number
  /** It is the disk's, and not a quota's. */
  isDisk?: true
}

/** A refusal that deleting files would lift. */
export class NoRoom extends Problem {
  readonly shortfalls: Shortfall[]

  constructor(code: ProblemCode, detail: string, shortfalls: Shortfall[]) {
    super(code, detail)
    this.shortfalls = shortfalls
  }
}

/** Throws the first of the refusals, if there is one, with the shortfalls of all. */
export function checkFit(refusals: (Problem | undefined)[]): void {
  const found = refusals.filter((refusal) => refusal !== undefined)
  const [first] = found
  if (!first) return
  if (!found.every((refusal) => refusal instanceof NoRoom)) throw first
  throw new NoRoom(
    first.code,
    first.message,
    found.flatMap(({ shortfalls }) => shortfalls),
  )
}

/** Undefined if `wanted` fits beside `used`. */
export function refusalBy(quota: Quota, used: Usage, wanted: Usage): Problem | undefined {
  const forContent = quota.bytes + (quota.credit ?? 0) - used.content
  const forBoth = forContent + RECORD_ALLOWANCE - used.records
  const both = wanted.content + wanted.records
  const isContentTooLarge = wanted.content > Math.max(0, forContent)
  const [needed, left] = isContentTooLarge ? [wanted.content, forContent] : [both, forBoth]
  if (needed <= Math.max(0, left)) return undefined
  const rest = isContentTooLarge
    ? `of ${formatSize(quota.bytes)} is left`
    : "is left, counting the files' records"
  const amounts = `${formatSize(needed)} is needed, and ${formatSize(Math.max(0, left))} ${rest}`
  if (quota.invitation)
    return new Problem('too_large', `This invitation is too small: ${amounts}. Ask its maker to enlarge it.`)
  const whose = quota.owner ? "The owner's" : "The server's"
  return new NoRoom(
    'quota_exceeded',
    `${whose} quota is full: ${amounts}. Delete files or raise the quota.`,
    [
      {
        owner: quota.owner,
        content: isContentTooLarge ? wanted.content - forContent : 0,
        both: both - forBoth,
      },
    ],
  )
}
