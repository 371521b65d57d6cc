/** Asking for files as they were, and retiring old versions. */
import {
  type AsOf,
  type HistoryRecord,
  historyPath,
  type Retirement,
  type RetirementAnswer,
  type RetirementRequest,
} from '../../protocol/history.js'
import { quoted } from '../../protocol/text.js'
import { hasStatus, tooOld, UsageError } from '../errors.js'
import type { Call } from '../http/call.js'
import type { Settings } from '../settings.js'
import type { AsOfOptions } from '../types.js'
import { askJson } from './requests.js'

/** A server's history is a root of its own, so a call that is given that root needs to know nothing more. */
export function lookingBack(settings: Settings, asOf: AsOfOptions['asOf']): Settings {
  if (asOf === undefined) return settings
  const when: AsOf = asOf === 'all' ? asOf : Math.floor(Number(asOf instanceof Date ? asOf.getTime() : asOf))
  if (when !== 'all' && (typeof asOf === 'string' || !(when >= 0 && when <= 8.64e15)))
    throw new UsageError('The option asOf must be a Date, or milliseconds since 1970.')
  return { ...settings, asOf: when, server: new URL(historyPath(when), settings.server) }
}

/** The path of the server whose history `root` may be. */
export function withoutHistory(root: URL): string {
  return root.pathname.replace(/history\/(all|\d+)\/$/, '')
}

/** For a message about what was not found. */
export function atThatTime({ settings: { asOf } }: Call): string {
  return typeof asOf === 'number' ? ` as of ${new Date(asOf).toISOString()}` : ''
}

export function fetchHistory(
  call: Call,
  prefix: string,
  root: URL = call.settings.server,
): Promise<HistoryRecord> {
  return askJson<HistoryRecord>(call, root, `api/history?${new URLSearchParams({ prefix })}`).catch(
    (error: unknown) => {
      throw hasStatus(error, 404) && error.code === 'not_found' ? tooOld('keep history') : error
    },
  )
}

/** For a call that looks back: false, with a warning, if some of what stood under `prefix` then may be gone. */
export async function isHistoryWhole(call: Call, prefix: string): Promise<boolean> {
  const { asOf } = call.settings
  if (asOf === undefined) return true
  const { completeSince } = await fetchHistory(call, prefix)
  if (asOf === 'all' || !completeSince || Date.parse(completeSince) <= asOf) return true
  call.warn(
    'limited',
    `The history of ${quoted(prefix || '/')} is whole only since ${completeSince}. Files from before that may be missing here.`,
  )
  return false
}

/** `keep` is in milliseconds. */
export function retireVersions(
  call: Call,
  root: URL,
  names: Retirement[],
  keep: number,
): Promise<RetirementAnswer> {
  return askJson(call, root, 'api/retirements', 'POST', {
    keep: keep / 1000,
    names,
  } satisfies RetirementRequest)
}
