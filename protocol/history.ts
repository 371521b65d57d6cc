/** What both ends say to each other about history: the versions that a mirror has retired. */

/** How long a mirror's removals are kept, unless it says otherwise. */
export const DEFAULT_KEEP: number = 7 * 24 * 60 * 60 * 1000

/** A time in milliseconds since 1970, or `all` for every version that is still stored. */
export type AsOf = number | 'all'

/** In front of a route that reads, it asks for the files as they were then. */
export const HISTORY_PATH = /^\/history\/(all|\d{1,16})(?=\/)/

export function historyPath(asOf: AsOf): string {
  return `history/${asOf}/`
}

/** Versions of one name that are to go, and why. */
export interface Retirement {
  /** Oldest first, so that an interruption never leaves the name meaning an older one. */
  versions: { id: string; sequence?: number }[]
  /** They go while this newer version stands. Without it they go because the source lacks their name. */
  while?: string
}

export interface RetirementRequest {
  /** In seconds. With 0 they are deleted for good. */
  keep: number
  names: Retirement[]
}

export interface RetirementAnswer {
  /** The versions that stay, because the reason for their removal no longer holds. */
  kept: string[]
  /** The versions that were deleted for good, since a full disk left no room to note their retirement. */
  destroyed: string[]
}

/** What is kept of the past under a prefix. */
export interface HistoryRecord {
  /** The retired versions, and the room that they take. */
  files: number
  size: number
  /** Versions that stood before this time may no longer be kept. */
  completeSince: string | null
}
