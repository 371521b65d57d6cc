/** One go at a job, until it is paused or nothing more can be sent. */

import { askJson } from '../../client/api/requests.js'
import { hasStatus } from '../../client/errors.js'
import { BatchSender } from '../../client/folder/batch/sender.js'
import { countThatFits } from '../../client/folder/lane.js'
import { Pool } from '../../client/pool/pool.js'
import { forEachLimited, Semaphore } from '../../platform/concurrency.js'
import { isOwn } from '../../protocol/names.js'
import { quoted } from '../../protocol/text.js'
import { LIMITS } from '../../protocol/wire.js'
import { PageCall, ROOT } from '../api.js'
import { BROWSER_LIMIT, entriesUnder, explain, hasCode } from '../call.js'
import { countOf } from '../format.js'
import { Unreadable } from './checksums.js'
import { type Activity, type Item, type Outcome, rootsOf, storedName } from './item.js'
import { sendBatch } from './send-batch.js'
import { Mismatch, sendFile } from './send-file.js'

/** Files and batches under way, for all jobs. On a short path, that leaves connections for the lists and the events. */
const connections = new Semaphore(4)
const AT_ONCE = 3

export type RecordOutcomes = (changes: [Item, Outcome][]) => Promise<void>

export class Attempt {
  readonly activities = new Set<Activity>()
  readonly call: PageCall
  /** What would befall every file, so that no more are begun. */
  refusal: unknown
  readonly #stop = new AbortController()
  readonly #record: RecordOutcomes
  readonly #pool: Pool
  readonly #sender: BatchSender

  constructor(record: RecordOutcomes, submission: string | undefined) {
    this.#record = record
    this.call = new PageCall(this.#stop.signal, Number.POSITIVE_INFINITY, submission)
    this.#pool = new Pool(this.call, { browserLimit: BROWSER_LIMIT })
    this.#sender = new BatchSender(this.#pool, ROOT, {}, Number.POSITIVE_INFINITY)
  }

  get wantsEveryConnection(): boolean {
    return this.#pool.size === BROWSER_LIMIT && [...this.activities].some(({ item }) => item)
  }

  stop(): void {
    this.#stop.abort()
  }

  /** Finds what is on the server already. `user` is undefined for a sender who may not list it. */
  async findEarlier(items: Item[], user: string | null | undefined): Promise<void> {
    const byName = new Map(items.map((item) => [storedName(item), item]))
    const roots =
      user === undefined ? [] : rootsOf(items.filter((item) => item.name.includes('/') || !isSmall(item)))
    await forEachLimited(roots, AT_ONCE, async (root) => {
      for await (const entries of entriesUnder(this.call, (items[0]?.into ?? '') + root)) {
        for (const entry of entries) {
          const { id, name, size, sha256, modified } = entry
          const item = byName.get(name)
          if (!item || !sha256 || !isOwn(entry, user ?? null)) continue
          // Only the newest counts, since that is the one that the name means.
          byName.delete(name)
          if (item.like?.id !== id)
            item.like = item.size === size && item.modified === modified ? { id, sha256 } : undefined
        }
      }
    })
    for (const item of await this.findGone([...byName.values()], ({ like }) => like?.id))
      item.like = undefined
  }

  /** Those whose stored file has been deleted or replaced. */
  async findGone(items: Item[], idOf: (item: Item) => string | undefined): Promise<Item[]> {
    const unseen = new Set(items.flatMap((item) => idOf(item) ?? []))
    for (const ids = [...unseen]; ids.length > 0; ) {
      const body = { ids: ids.splice(0, LIMITS.batchFiles) }
      const { current } = await askJson<{ current: string[] }>(
        this.call,
        ROOT,
        'api/batches/current',
        'POST',
        body,
      )
      for (const id of current) unseen.delete(id)
    }
    return items.filter((item) => unseen.has(idOf(item) ?? ''))
  }

  /** For files that were on the server already, so that they last as long as the rest. Returns those that have just expired. */
  async renew(items: Item[]): Promise<Item[]> {
    const gone = new Set<string>()
    for (const ids = [...new Set(items.map(({ id }) => id as string))]; ids.length > 0; ) {
      const body = { ids: ids.splice(0, LIMITS.batchFiles) }
      for (const id of (await askJson<{ gone: string[] }>(this.call, ROOT, 'api/renewals', 'POST', body))
        .gone)
        gone.add(id)
    }
    return items.filter(({ id }) => gone.has(id as string))
  }

  /** It never throws. What was not sent has a `failure`, or was left for the `refusal` or a stop. */
  async send(items: Item[]): Promise<void> {
    const small = items.filter((item) => isSmall(item) && !item.id)
    // An expired invitation still takes what has begun.
    const single = [...items.filter(({ id }) => id), ...items.filter((item) => !isSmall(item) && !item.id)]
    const drain = async (queue: Item[], sendSome: () => Promise<void>): Promise<void> => {
      const isDue = (): boolean =>
        queue.length > 0 && !this.call.signal.aborted && !(this.refusal && !queue[0]?.id)
      while (isDue()) await connections.run(async () => isDue() && sendSome())
    }
    const lanes = Array.from({ length: AT_ONCE }, () => [
      drain(single, () => this.#sendOne(single.shift() as Item)),
      drain(small, () => this.#sendMany(small.splice(0, countThatFits(small, this.#sender.capacity())))),
    ])
    await Promise.all(lanes.flat())
  }

  async checkRoom(items: Item[]): Promise<void> {
    if (items.length === 0) return
    const check = (wanted: object): Promise<void> => askJson(this.call, ROOT, 'api/room', 'POST', wanted)
    const largest = items.reduce((a, b) => (b.size > a.size ? b : a))
    await check({ largest: largest.size }).catch((error: unknown) => {
      throw hasStatus(error, 413)
        ? new Error(`${quoted(largest.name)}: ${error.message} Nothing was sent.`)
        : error
    })
    await check({ size: items.reduce((sum, { size }) => sum + size, 0), files: items.length })
  }

  async #sendOne(item: Item): Promise<void> {
    const activity = { name: item.name, size: item.size, position: item.position ?? 0, item }
    await this.#attempt([item], activity, () =>
      sendFile(this.call, this.#pool, item, activity, (outcome) => this.#record([[item, outcome]])),
    )
  }

  async #sendMany(items: Item[]): Promise<void> {
    const name = items.length === 1 ? (items[0] as Item).name : countOf(items.length, 'small file')
    const activity = { name, size: items.reduce((sum, { size }) => sum + size, 0), position: 0 }
    const left: Item[] = []
    await this.#attempt(items, activity, async () => {
      const outcomes = await sendBatch(this.call, this.#sender, items, activity)
      const changes: [Item, Outcome][] = []
      for (const [index, item] of items.entries()) {
        const outcome = outcomes[index]
        if (outcome instanceof Error) fail(item, outcome)
        else if (outcome) changes.push([item, outcome])
        else if (item.file) left.push(item)
        else fail(item, new Error('There is no room for this empty folder.'))
      }
      activity.position = 0
      await this.#record(changes)
    })
    for (const item of left) if (!this.refusal && !this.call.signal.aborted) await this.#sendOne(item)
  }

  async #attempt(items: Item[], activity: Activity, work: () => Promise<void>): Promise<void> {
    this.activities.add(activity)
    try {
      await work()
    } catch (error) {
      if (this.call.signal.aborted) return
      if (hasStatus(error, 401, 429, 507) || hasCode(error, 'link_expired', 'forbidden'))
        this.refusal ??= error
      else for (const item of items) fail(item, error)
    } finally {
      this.activities.delete(activity)
    }
  }
}

function isSmall({ size }: Item): boolean {
  return size <= LIMITS.batchFileSize
}

function fail(item: Item, error: unknown): void {
  item.scan?.stop()
  Object.assign(item, { failure: explain(error), isMismatched: error instanceof Mismatch, scan: undefined })
  // The browser has let go of a file that changed, so only choosing it again can help.
  if (error instanceof Unreadable) item.file = undefined
}
