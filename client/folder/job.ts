/**
 * A folder run decides, then does. The walk pairs local entries with stored names, `decide` gives each pair its action,
 * and an executor carries that out: at once, or in one of two lanes of workers. A dry run swaps the executor.
 */
import { Wakeup } from '../../platform/concurrency.js'
import { quoted } from '../../protocol/text.js'
import type { Paged } from '../../protocol/tree.js'
import { LIMITS, MiB } from '../../protocol/wire.js'
import type { Call } from '../http/call.js'
import { SENT_DIGESTS, SUSPECTS, type Suspects } from '../remembered.js'
import { amount } from '../settings.js'
import type { Meter } from '../transfer/progress.js'
import type { Transfer } from '../transfer/transfer.js'
import type { FolderOptions, TransferResult } from '../types.js'
import type { Codec, Ends, Memory } from './codec/codec.js'
import { decide, type Rules } from './decide.js'
import { DeletionGuard } from './deletion-guard.js'
import { exclusionsOf, type IsExcluded } from './exclusions.js'
import type { Item } from './item.js'
import { type Capacity, Lane } from './lane.js'
import { joinerTo } from './local-tree.js'
import type { Pair } from './pairs.js'
import { Reporter } from './report.js'

/** How far the walk runs ahead of the oldest file that is not done. */
const WINDOW = 20_000
/** At the least, and with a wide pool at the most. */
const BATCHES_AT_ONCE = { least: 6, most: 24 }
const FILES_AT_ONCE = { least: 8, most: 48 }
/** Batches are in memory, so more of them are smaller. */
const IN_BATCHES = 18 * MiB

export interface Executor {
  /** Hears of each item in the walk's order. Returns true if it needs a worker. */
  begin(item: Item): boolean | Promise<boolean>
  capacity(): Capacity
  /** Returns the items that must be handled one by one. */
  batch(items: Item[], transfer: Transfer): Promise<Item[]>
  single(item: Item, transfer: Transfer): Promise<void>
  /** For a dry run: reports what `single` would do with an item that has been compared. */
  rehearse?(item: Item): Promise<void>
}

export type Started = Omit<Transfer, 'gauge'> & { meter: Meter }

export class FolderJob {
  readonly call: Call
  readonly isExcluded: IsExcluded
  readonly compression: Transfer['compression']
  readonly report: Reporter
  readonly guard: DeletionGuard
  readonly #concurrency: number | undefined
  readonly #moved = new Wakeup()
  #rules: Rules
  #prefix = ''
  #fileAt = joinerTo('')
  #suspects: Suspects = new Map()
  #isWalked = false
  /** In the walk's order, from `#oldest` on. */
  #window: Item[] = []
  #oldest = 0

  constructor(
    private readonly started: Started,
    readonly options: FolderOptions,
    private readonly codec: Codec,
    direction: Rules['direction'],
  ) {
    this.call = started.call
    this.isExcluded = exclusionsOf(options.exclude)
    this.compression = started.compression
    this.report = new Reporter(started.call, options)
    this.guard = new DeletionGuard(this.report, options)
    this.#concurrency =
      amount(options.concurrency, 'concurrency', 1, 256) && Math.floor(options.concurrency as number)
    const mayBeSame = codec.mayBeSame.bind(codec)
    this.#rules = { direction, links: options.links ?? false, onNewMode: 'keep', mayBeSame }
  }

  /** The ends of this run, given what only its direction knows. */
  endsOf(known: Pick<Ends, 'folder' | 'root' | 'prefix' | 'tree'>): Ends {
    return { ...known, call: this.call, isExcluded: this.isExcluded, links: this.#rules.links }
  }

  /** Runs `work`, which walks and executes, with the codec open. */
  async between(
    ends: Ends,
    work: () => Promise<void>,
    more: Partial<Memory & Pick<Rules, 'onNewMode'>> = {},
  ): Promise<void> {
    const {
      isTrusted = !this.options.checksum,
      isReadOnly = this.options.dryRun ?? false,
      onNewMode = 'keep',
    } = more
    this.#rules = { ...this.#rules, onNewMode }
    this.#prefix = ends.prefix
    this.#fileAt = joinerTo(ends.folder)
    this.#suspects = await SUSPECTS.read(this.call.settings.stateDir)
    // This run may find that a file has changed unseen, and a later upload of it alone must not bring the old content back.
    if (this.options.checksum) await SENT_DIGESTS.clear(this.call.settings.stateDir)
    await this.codec.open(ends, { isTrusted, isReadOnly })
    await work().finally(() => this.codec.close(this.#isWalked))
  }

  actionFor(pair: Pair, isSame?: boolean): Item['action'] {
    return decide(pair, this.#rules, isSame)
  }

  /** Has `given` carry out each pair's action, while the walk goes on. */
  async execute(pages: Paged<Pair>, given: Executor): Promise<void> {
    const executor = this.options.dryRun ? this.#rehearsalOf(given) : given
    const { pool } = this.started
    const chosen = this.#concurrency
    // A download has fewer of those round trips, and takes more memory.
    const isUp = this.#rules.direction === 'up'
    // Each file spends round trips on more than its bytes, so a wide pool needs many under way.
    const workers = ({ least, most }: typeof FILES_AT_ONCE): number =>
      Math.max(least, Math.min(most, pool.size ?? 0))
    const batchCapacity = (): Capacity => {
      const { files, bytes } = executor.capacity()
      return {
        files: this.codec.isSlow ? 1 : files,
        bytes: Math.min(bytes, IN_BATCHES / workers(BATCHES_AT_ONCE)),
      }
    }
    const batches = new Lane<Item>(batchCapacity, () =>
      Math.min(chosen ?? Number.POSITIVE_INFINITY, workers(BATCHES_AT_ONCE)),
    )
    const singles = new Lane<Item>(
      () => ({ files: 1, bytes: 0 }),
      () => chosen ?? workers(isUp ? FILES_AT_ONCE : { ...FILES_AT_ONCE, most: FILES_AT_ONCE.most / 2 }),
    )
    pool.expect(BATCHES_AT_ONCE.least + FILES_AT_ONCE.least)
    const walk = async ({ signal }: Call): Promise<void> => {
      for await (const pairs of pages) {
        for (const pair of pairs) {
          while (this.#window.length >= WINDOW && !signal.aborted) await this.#moved.wait(signal)
          signal.throwIfAborted()
          const item = await this.#itemOf(pair)
          const needsWorker = item.action !== 'none' && (await executor.begin(item))
          if (needsWorker || item.isDone) this.#window.push(item)
          if (needsWorker) (item.size <= LIMITS.batchFileSize ? batches : singles).add(item)
          else this.#moveWindow()
        }
      }
      this.#isWalked = true
      this.started.meter.counted()
      batches.close()
    }
    const workOnBatches = async (call: Call): Promise<void> => {
      await batches.work(call, async (items, own) => {
        const transfer = this.#transferFor(own)
        const left = await executor.batch(items, transfer)
        transfer.gauge.reset(0)
        for (const item of left) singles.add(item)
      })
      singles.close()
    }
    const workOnSingles = (call: Call): Promise<void> =>
      singles.work(call, ([item], own) =>
        this.attempt(item as Item, own, (one, transfer) => executor.single(one, transfer)),
      )
    try {
      await this.call.together([walk, workOnBatches, workOnSingles])
      if (pool.average) this.report.result.totals.connections = pool.average
      const missed = this.#window[this.#oldest]
      if (missed) throw new Error(`${quoted(missed.name)} was neither transferred nor reported.`)
    } finally {
      for (const item of this.#window.slice(this.#oldest)) this.codec.passed(item)
      this.#window = []
      this.#oldest = 0
    }
  }

  /** Decides again for those whose action is `compare`. Some may keep it, to be compared one by one. Returns all that have not failed. */
  async compareBatch(items: Item[], transfer: Transfer): Promise<Item[]> {
    const open = items.filter(({ action }) => action === 'compare')
    if (open.length === 0) return items
    const verdicts = await this.codec.compareBatch(open, transfer)
    transfer.gauge.reset(0)
    for (const [index, item] of open.entries()) {
      const verdict = verdicts[index]
      if (typeof verdict === 'boolean') item.action = this.actionFor(item, verdict)
      else if (verdict) this.fail(item, verdict)
    }
    return items.filter(({ isDone }) => !isDone)
  }

  /** Afterwards the item's action is not `compare`. */
  async compare(item: Item, transfer: Transfer): Promise<void> {
    if (item.action === 'compare')
      item.action = this.actionFor(item, await this.codec.compare(item, transfer))
  }

  /** The item is done afterwards, whether or not `work` fails. */
  async attempt(item: Item, call: Call, work: Executor['single']): Promise<void> {
    const transfer = this.#transferFor(call)
    try {
      await work(item, transfer)
    } catch (error) {
      call.signal.throwIfAborted()
      this.report.fail(item.name, error)
    }
    transfer.gauge.reset(0)
    this.done(item)
  }

  fail(item: Item, error: unknown): void {
    this.report.fail(item.name, error)
    this.done(item)
  }

  done(item: Item, result?: TransferResult): void {
    if (result?.bytesTransferred) result.connections ??= this.started.pool.average
    if (result) this.report.file(result)
    if (item.isCounted && !item.isDone) this.started.meter.fileDone(item.size)
    item.isDone = true
    this.#moveWindow()
  }

  async #itemOf(pair: Pair): Promise<Item> {
    const { path, local, remote, hasRemoteContent } = pair
    const isUp = this.#rules.direction === 'up'
    const action = this.actionFor(pair)
    const item: Item = {
      path,
      local,
      remote,
      hasRemoteContent,
      action,
      name: remote?.name ?? this.#prefix + this.codec.storedPath(path, local?.kind ?? 'file'),
      file: this.#fileAt(path),
      size: (isUp ? local : remote?.entry)?.size ?? 0,
      sha256: undefined,
      identity: undefined,
      counterpart: undefined,
      isDone: false,
      isCounted: isUp ? local?.kind === 'file' : remote !== undefined && !remote.entry.kind,
    }
    if (!this.#isWalked) this.guard.count(item, this.#rules.direction)
    if (item.isCounted) this.started.meter.expectFile(item.size)
    if (local?.kind !== 'file') return item
    if (!local.isYoung) item.identity = local.identity + (this.#suspects.get(local.identity) ?? '')
    const isSame = await this.codec.recall(item)
    if (action === 'compare' && isSame !== undefined) item.action = this.actionFor(pair, isSame)
    return item
  }

  /** It compares as the run would, and changes nothing. */
  #rehearsalOf(executor: Executor): Executor {
    return {
      begin: (item) => executor.begin(item),
      capacity: () => executor.capacity(),
      batch: (items, transfer) => this.compareBatch(items, transfer),
      single: async (item, transfer) => {
        await this.compare(item, transfer)
        await executor.rehearse?.(item)
      },
    }
  }

  #transferFor(call: Call): Transfer {
    const { meter, throttle, compression, pool } = this.started
    return { call, gauge: meter.gauge(), throttle, compression, pool }
  }

  #moveWindow(): void {
    for (let item = this.#window[this.#oldest]; item?.isDone; item = this.#window[++this.#oldest])
      this.codec.passed(item)
    if (this.#oldest < WINDOW / 10) return
    this.#window = this.#window.slice(this.#oldest)
    this.#oldest = 0
    this.#moved.wake()
  }
}
