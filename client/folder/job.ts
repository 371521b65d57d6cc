/** What every job on a folder has: its files in order, two lanes of workers, and the account of what happened. */
import { Wakeup } from '../../platform/concurrency.js'
import { quoted } from '../../protocol/text.js'
import type { Named, Runs, TreeEntry } from '../../protocol/tree.js'
import { LIMITS } from '../../protocol/wire.js'
import { hasStatus, LonghaulError, UnavailableError } from '../errors.js'
import type { Call } from '../http/call.js'
import { amount } from '../settings.js'
import type { Compression } from '../transfer/compression.js'
import type { Meter } from '../transfer/progress.js'
import type { Transfer } from '../transfer/transfer.js'
import type { FolderChange, FolderOptions, FolderReport, TransferResult } from '../types.js'
import { exclusionsOf, type IsExcluded } from './exclusions.js'
import { type Capacity, Lane } from './lane.js'
import type { Pair } from './march.js'
import type { DigestCache } from './state/digest-cache.js'

/** How far the walk runs ahead of the oldest file that is not done. */
const WINDOW = 20_000
const BATCHES_AT_ONCE = 6

/** One path that needs work. */
export interface Item extends Pair {
  /** On the server. */
  name: string
  /** On this machine. */
  file: string
  size: number
  /** Of the local file, once known, with the identity under which that may be remembered. */
  sha256?: string
  identity?: string
  isDone: boolean
  /** Progress is told in it. */
  isCounted: boolean
}

export interface Workers {
  capacity(): Capacity
  /** Returns the items that must be handled one by one. */
  batch(items: Item[], transfer: Transfer): Promise<Item[]>
  single(item: Item, transfer: Transfer): Promise<void>
}

export type Started = Omit<Transfer, 'gauge'> & { meter: Meter }

export class FolderJob {
  readonly call: Call
  readonly options: FolderOptions
  readonly isExcluded: IsExcluded
  readonly compression: Compression
  readonly report: FolderReport = {
    files: [],
    failures: [],
    ignored: [],
    changes: [],
    totals: { files: 0, bytes: 0, skipped: 0, ignored: 0, failed: 0, deleted: 0 },
  }
  cache: DigestCache | undefined
  readonly #started: Started
  readonly #concurrency: number
  readonly #spared = new Set<string>()
  readonly #retired = new Wakeup()
  /** In the walk's order, from `#oldest` on. */
  #window: Item[] = []
  #oldest = 0

  constructor(started: Started, options: FolderOptions) {
    this.call = started.call
    this.options = options
    this.isExcluded = exclusionsOf(options.exclude)
    this.#started = started
    this.compression = started.compression
    this.#concurrency = Math.floor(amount(options.concurrency, 'concurrency', 1, 256) ?? 8)
  }

  /** Works on each item that `choose` makes of a pair, while the walk goes on. */
  async run(
    runs: Runs<Pair>,
    choose: (pair: Pair) => Item | undefined | Promise<Item | undefined>,
    workers: Workers,
  ): Promise<void> {
    const batches = new Lane<Item>(workers.capacity)
    const singles = new Lane<Item>(() => ({ files: 1, bytes: 0 }))
    let isWalked = false
    const walk = async ({ signal }: Call): Promise<void> => {
      for await (const pairs of runs) {
        for (const pair of pairs) {
          while (this.#window.length >= WINDOW && !signal.aborted) await this.#retired.wait(signal)
          signal.throwIfAborted()
          const item = await choose(pair)
          if (!item) continue
          this.#window.push(item)
          if (item.isDone) this.#retire()
          else (isSmall(item) ? batches : singles).add(item)
        }
      }
      isWalked = true
      this.#started.meter.counted()
      batches.close()
    }
    let batchWorkers = Math.min(BATCHES_AT_ONCE, this.#concurrency)
    const workOnBatches = async (call: Call): Promise<void> => {
      for (
        let items = await batches.take(call.signal);
        items.length > 0;
        items = await batches.take(call.signal)
      ) {
        const transfer = this.transferFor(call)
        const left = await workers.batch(items, transfer)
        transfer.gauge.reset(0)
        for (const item of left) singles.add(item)
      }
      if (--batchWorkers === 0) singles.close()
    }
    const workOnSingles = async (call: Call): Promise<void> => {
      for (let [item] = await singles.take(call.signal); item; [item] = await singles.take(call.signal))
        await this.attempt(item, call, workers.single)
    }
    try {
      await this.call.together([
        walk,
        ...Array(batchWorkers).fill(workOnBatches),
        ...Array(this.#concurrency).fill(workOnSingles),
      ])
      const missed = this.#window[this.#oldest]
      if (missed) throw new Error(`${quoted(missed.name)} was neither transferred nor reported.`)
    } finally {
      for (const item of this.#window.slice(this.#oldest)) this.#remember(item)
      ;[this.#window, this.#oldest] = [[], 0]
      await this.cache?.close(isWalked)
    }
  }

  /** Makes an item of a pair, with the digest that is remembered of its local file. */
  async itemOf(pair: Pair, name: string, file: string, size: number, isCounted: boolean): Promise<Item> {
    const { path, local, remote } = pair
    const isFile = local?.kind === 'file'
    const sha256 = isFile ? await this.cache?.find(path, local.identity) : undefined
    const item = {
      path,
      local,
      remote,
      name,
      file,
      size,
      sha256,
      identity: isFile && !local.isYoung ? local.identity : undefined,
      isDone: false,
      isCounted,
    }
    if (isCounted) this.#started.meter.expectFile(size)
    return item
  }

  /** One file's failure is reported. One that would befall them all is thrown. */
  async attempt(item: Item, call: Call, work: Workers['single']): Promise<void> {
    const transfer = this.transferFor(call)
    try {
      await work(item, transfer)
    } catch (error) {
      call.signal.throwIfAborted()
      this.fail(item.name, error)
    }
    transfer.gauge.reset(0)
    this.done(item)
  }

  done(item: Item, result?: TransferResult): void {
    if (result) {
      const { totals, files } = this.report
      totals[result.skipped ? 'skipped' : 'files']++
      totals.bytes += result.skipped ? 0 : result.size
      if (result.bytesSaved) totals.bytesSaved = (totals.bytesSaved ?? 0) + result.bytesSaved
      if (this.options.keepResults !== false) files.push(result)
      this.options.onFile?.(result)
    }
    if (item.isCounted && !item.isDone) this.#started.meter.fileDone(item.size)
    item.isDone = true
    this.#retire()
  }

  fail(name: string, error: unknown): void {
    const stopsAll = error instanceof UnavailableError || hasStatus(error, 401, 429, 507)
    if (
      !(error instanceof LonghaulError) ||
      stopsAll ||
      ['disk_full', 'not_longhaul', 'link_expired', 'forbidden'].includes(error.code)
    )
      throw error
    this.report.totals.failed++
    if (this.options.keepResults !== false) this.report.failures.push({ name, error })
    this.options.onFailure?.({ name, error })
  }

  /** `what` completes "it is". */
  ignore(path: string, what: string): void {
    this.report.totals.ignored++
    if (this.options.keepResults !== false) this.report.ignored.push(path)
    this.call.warn('ignored', `Left out ${quoted(path)}: it is ${what}.`)
  }

  /** The source has something here that is left out, so `delete` must keep what stands for it. */
  spare(path: string): void {
    if (this.options.delete) this.#spared.add(path)
  }

  isSpared(path: string): boolean {
    for (let end = path.length; end > 0 && this.#spared.size > 0; end = path.lastIndexOf('/', end - 1))
      if (this.#spared.has(path.slice(0, end))) return true
    return false
  }

  /** A deletion, or in a dry run anything that would be done. */
  change(change: FolderChange): void {
    const { totals, changes } = this.report
    totals[change.action === 'delete' ? 'deleted' : 'files']++
    totals.bytes += change.action === 'delete' ? 0 : change.size
    if (this.options.keepResults !== false) changes.push(change)
    this.options.onChange?.(change)
  }

  /** Whether `delete` may go ahead with `count` deletions. If it may not, that is a failure. */
  mayDelete(count: number, sourceFiles: number, source: string): boolean {
    if (count === 0) return false
    const { failed } = this.report.totals
    if (failed === 0 && sourceFiles > 0) return true
    const reason =
      failed > 0
        ? 'not all of it could be read and transferred. Mend that, and run this again'
        : 'it holds no file. To delete a folder, use "longhaul rm -r" or your system\'s own command'
    this.fail(
      source,
      new LonghaulError('nothing_deleted', `Nothing was deleted for ${quoted(source)}, because ${reason}.`),
    )
    return false
  }

  transferFor(call: Call): Transfer {
    const { meter, throttle, compression, connections } = this.#started
    return { call, gauge: meter.gauge(), throttle, compression, connections }
  }

  #retire(): void {
    for (let item = this.#window[this.#oldest]; item?.isDone; item = this.#window[++this.#oldest])
      this.#remember(item)
    if (this.#oldest < WINDOW / 10) return
    this.#window = this.#window.slice(this.#oldest)
    this.#oldest = 0
    this.#retired.wake()
  }

  #remember({ path, identity, sha256 }: Item): void {
    if (identity && sha256) this.cache?.keep(path, identity, sha256)
  }
}

/** For an item that is on the server. */
export function entryOf({ remote }: Item): TreeEntry {
  return (remote as Named).entry
}

function isSmall({ size }: Item): boolean {
  return size <= LIMITS.batchFileSize
}
