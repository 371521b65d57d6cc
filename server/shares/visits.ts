/** The rule by which requests through a share link add up to downloads. It is pure. */
import type { DownloadRecord } from '../../protocol/handover.js'
import { lengthOf, withSpan } from '../../protocol/spans.js'
import type { Span } from '../../protocol/wire.js'
import { DAY } from '../options.js'

/** For each link. */
const MOST_VISITS = 100
/** For each visit. Past it the shortest is forgotten, so a visit can only seem less complete than it is. */
const MOST_SPANS = 200
const RESUMED_WITHIN = 7 * DAY
/** For the copy of a late piece, and for the receiver's own report. */
const STRAGGLING = 60_000

/** What one receiver has fetched of one thing. */
export interface Visit extends Pick<DownloadRecord, 'address' | 'userAgent' | 'kind' | 'size' | 'verified'> {
  /** Tells one selection from another. */
  part?: string
  spans: Span[]
  startedAt: number
  activeAt: number
  completedAt?: number
}

export interface LinkHistory {
  /** Oldest first. */
  visits: Visit[]
  /** How many older ones have been dropped. */
  older: number
  /** When all that the link gives was last downloaded. */
  downloadedAt?: number
}

export function withBytes(spans: Span[], added: Span): Span[] {
  const all = added.start < added.end ? withSpan(spans, added) : spans
  if (all.length <= MOST_SPANS) return all
  const shortest = all.reduce((a, b) => (b.end - b.start < a.end - a.start ? b : a))
  return all.filter((span) => span !== shortest)
}

export function isSameDownload(a: Visit, b: Visit): boolean {
  return a.address === b.address && isSameThing(a, b)
}

export function isCovered({ spans, size }: Visit): boolean {
  return lengthOf(spans) >= size
}

/** Returns a new history, with `news` added to the visit that it continues, or as a new one. */
export function withVisit(history: LinkHistory, news: Visit): LinkHistory {
  const earlier = history.visits.findLast((visit) => isContinuedBy(visit, news))
  const visit = {
    ...news,
    ...(earlier && { startedAt: earlier.startedAt, completedAt: earlier.completedAt }),
    spans: news.spans.reduce(withBytes, earlier?.spans ?? []),
    verified: news.verified ?? earlier?.verified,
  }
  const hasJustEnded = !visit.completedAt && (visit.verified || isCovered(visit))
  if (hasJustEnded) visit.completedAt = news.activeAt
  const visits = [...history.visits.filter((one) => one !== earlier), visit]
  // A stranger's many short looks must not push out the proof of a whole download.
  const dropped =
    visits.length > MOST_VISITS
      ? (visits.find((one) => !one.completedAt && one !== visit) ?? visits[0])
      : undefined
  return {
    visits: visits.filter((one) => one !== dropped),
    older: history.older + (dropped ? 1 : 0),
    downloadedAt: hasJustEnded && visit.kind !== 'selection' ? news.activeAt : history.downloadedAt,
  }
}

export function recordOfVisit(visit: Visit): DownloadRecord {
  const { address, userAgent, kind, size, spans, verified, startedAt, activeAt, completedAt } = visit
  const dated = (time: number): string => new Date(time).toISOString()
  return {
    startedAt: dated(startedAt),
    activeAt: dated(activeAt),
    address,
    userAgent,
    kind,
    bytes: lengthOf(spans),
    size,
    completedAt: completedAt === undefined ? undefined : dated(completedAt),
    verified,
  }
}

function isSameThing(a: Visit, b: Visit): boolean {
  return a.userAgent === b.userAgent && a.kind === b.kind && a.part === b.part
}

function isContinuedBy(visit: Visit, news: Visit): boolean {
  const start = news.spans[0]?.start
  const pause = news.startedAt - visit.activeAt
  if (visit.completedAt) return isSameDownload(visit, news) && start !== 0 && pause < STRAGGLING
  // A phone that comes back has another address, and asks for the rest from where it stopped.
  const resumes = start !== undefined && visit.spans.some((span) => span.start < start && start <= span.end)
  return pause < RESUMED_WITHIN && (isSameDownload(visit, news) || (resumes && isSameThing(visit, news)))
}
