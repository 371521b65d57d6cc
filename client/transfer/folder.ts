/** What uploading and downloading a folder have in common. */

import type { FileRecord } from '../../protocol/record.js'
import { listFiles } from '../api/requests.js'
import { isPreferred } from '../api/versions.js'
import { hasStatus, LonghaulError, UnavailableError } from '../errors.js'
import type { Call } from '../http/call.js'
import { amount } from '../settings.js'
import type { FolderOptions, FolderResult, TransferResult } from '../types.js'
import type { Meter } from './progress.js'
import type { Transfer } from './transfer.js'

export interface FolderJob extends Omit<Transfer, 'gauge'> {
  meter: Meter
  options: FolderOptions
  result: FolderResult
}

function concurrencyOf(options: FolderOptions): number {
  return Math.floor(amount(options.concurrency, 'concurrency', 1, 256) ?? 8)
}

/** For each name under `prefix`, the file that it means to `user`. */
export async function filesByName(
  call: Call,
  root: URL,
  prefix: string,
  user: string | null,
): Promise<Map<string, FileRecord>> {
  const files = new Map<string, FileRecord>()
  for await (const record of listFiles(call, root, { prefix }))
    if (isPreferred(record, files.get(record.name), user)) files.set(record.name, record)
  return files
}

export function reportFailure({ result, options }: FolderJob, name: string, error: unknown): void {
  const stopsAll = error instanceof UnavailableError || hasStatus(error, 401, 429, 507)
  if (
    !(error instanceof LonghaulError) ||
    stopsAll ||
    ['disk_full', 'not_longhaul', 'link_expired', 'forbidden'].includes(error.code)
  ) {
    throw error
  }
  result.failures.push({ name, error })
  options.onFailure?.({ name, error })
}

/** Moves the files side by side. One file's failure is reported; one that would befall them all is thrown. */
export async function moveAll<T extends { name: string; size: number }>(
  job: FolderJob,
  files: T[],
  move: (file: T, transfer: Transfer) => Promise<TransferResult>,
): Promise<FolderResult> {
  const { meter, options, result, throttle, connections } = job
  meter.expectFiles(
    files.length,
    files.reduce((sum, file) => sum + file.size, 0),
  )
  const queue = files.values()
  const work = async (call: Call): Promise<void> => {
    for (const file of queue) {
      call.signal.throwIfAborted()
      const gauge = meter.gauge()
      const moved = await move(file, { call, gauge, throttle, connections }).catch((error: unknown) => {
        call.signal.throwIfAborted()
        reportFailure(job, file.name, error)
      })
      gauge.reset(file.size)
      meter.fileDone()
      if (!moved) continue
      result.files.push(moved)
      options.onFile?.(moved)
    }
  }
  await job.call.together(Array.from({ length: concurrencyOf(options) }, () => work))
  return result
}
