/** The account of a folder run: what was done, left out and deleted, and what failed. */
import { quoted } from '../../protocol/text.js'
import { hasStatus, LonghaulError, UnavailableError } from '../errors.js'
import type { Call } from '../http/call.js'
import type { FolderChange, FolderOptions, FolderReport, TransferResult } from '../types.js'

export class Reporter {
  readonly result: FolderReport = {
    files: [],
    failures: [],
    ignored: [],
    changes: [],
    totals: { files: 0, bytes: 0, skipped: 0, ignored: 0, failed: 0, deleted: 0 },
  }

  constructor(
    private readonly call: Call,
    private readonly options: FolderOptions,
  ) {}

  file(result: TransferResult): void {
    const { totals, files } = this.result
    totals[result.skipped ? 'skipped' : 'files']++
    totals.bytes += result.skipped ? 0 : result.size
    if (result.bytesSaved) totals.bytesSaved = (totals.bytesSaved ?? 0) + result.bytesSaved
    this.#keep(files, result)
    this.options.onFile?.(result)
  }

  /** One file's failure is reported. One that would befall them all is thrown. */
  fail(name: string, error: unknown): void {
    const stopsAll = error instanceof UnavailableError || hasStatus(error, 401, 429, 507)
    if (
      !(error instanceof LonghaulError) ||
      stopsAll ||
      ['disk_full', 'not_longhaul', 'link_expired', 'forbidden'].includes(error.code)
    )
      throw error
    this.result.totals.failed++
    this.#keep(this.result.failures, { name, error })
    this.options.onFailure?.({ name, error })
  }

  /** `what` completes "it is". */
  ignore(path: string, what: string): void {
    this.result.totals.ignored++
    this.#keep(this.result.ignored, path)
    this.call.warn('ignored', `Left out ${quoted(path)}: it is ${what}.`)
  }

  /** A deletion, or in a dry run anything that would be done. */
  change(change: FolderChange): void {
    const { totals, changes } = this.result
    totals[change.action === 'delete' ? 'deleted' : 'files']++
    totals.bytes += change.action === 'delete' ? 0 : change.size
    if (change.isOldVersion) totals.oldVersions = (totals.oldVersions ?? 0) + 1
    this.#keep(changes, change)
    this.options.onChange?.(change)
  }

  #keep<T>(list: T[], entry: T): void {
    if (this.options.keepResults !== false) list.push(entry)
  }
}
