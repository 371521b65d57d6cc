/** One file by tus, from wherever the server has got to until it is proven. */
import { awaitSha256, contentUrl, fetchSums } from '../../client/api/requests.js'
import { hasStatus } from '../../client/errors.js'
import type { Call } from '../../client/http/call.js'
import { Setback } from '../../client/http/retry.js'
import { lastSegment } from '../../client/http/urls.js'
import { endOf } from '../../client/upload/request-sizer.js'
import { type Attempt, sendAll } from '../../client/upload/send-loop.js'
import { type Standing, Target } from '../../client/upload/target.js'
import { markHandled } from '../../platform/concurrency.js'
import { BLOCK_SIZE, blockCount, blockOf, MiB } from '../../protocol/wire.js'
import { hasCode, PageCall, ROOT } from '../api.js'
import { blockSums, Scan, Unreadable } from './checksums.js'
import { type Activity, type Item, metadataOf, newKey, type Outcome } from './item.js'

/** A request waits for the scan if that is no further behind than this. Otherwise its blocks are read a second time. */
const NEAR = 64 * MiB
/** While the scan is what holds things up, a request takes what is ready, and at least this. */
const LEAST_READY = 32 * MiB
const CHECK_STEP = 256

export class Mismatch extends Error {
  constructor() {
    super(
      'That is not the file that was being sent. Choose the right one, or try again to send this one from its start.',
    )
  }
}

export class FileSender {
  readonly #call: Call
  readonly #item: Item
  readonly #file: File
  readonly #scan: Scan
  readonly #activity: Activity
  readonly #record: (outcome: Outcome) => Promise<void>

  constructor(call: Call, item: Item, activity: Activity, record: (outcome: Outcome) => Promise<void>) {
    this.#call = call
    this.#item = item
    this.#file = item.file as File
    this.#activity = activity
    this.#record = record
    // It outlasts a pause, so that a large file is not read from its start again.
    item.scan ??= new Scan(this.#file)
    this.#scan = item.scan
  }

  async send(): Promise<void> {
    const [call, item] = [this.#call, this.#item]
    if (await this.#isThereAlready()) return this.#record(item.like as Outcome)
    const target = await Target.find(call, undefined)
    const start = await this.#open(target)
    const checking = markHandled(this.#checkSent(start))
    // Another file's bytes must not get into the upload, which may yet be given the right one.
    if (item.isDoubtful) await this.#during('checking', checking)
    try {
      await this.#sendRest(target, start, checking)
      await this.#during(
        'verifying',
        checking.then(() => this.#prove(target, start.url)),
      )
    } catch (error) {
      if (!hasCode(error, 'not_found')) throw error
      await this.#record({})
      throw new Error('It was deleted on the server while it was being sent.')
    }
  }

  async #isThereAlready(): Promise<boolean> {
    const { like, id } = this.#item
    if (!like || id) return false
    return like.sha256 === (await this.#during('checking', this.#scan.sha256(this.#call.signal)))
  }

  async #open(target: Target): Promise<Standing> {
    const [call, item] = [this.#call, this.#item]
    const inspect = (url: URL): Promise<Standing> => call.persist(() => target.inspect(call, url))
    const found = item.id && (await inspect(contentUrl({ root: ROOT, id: item.id })).catch(unlessGone))
    if (found) return found
    const key = (!item.id && item.key) || newKey()
    await this.#record({ key })
    const created = await target.create(call, {
      key,
      size: item.size,
      metadata: { filename: item.name, ...metadataOf(item) },
    })
    await this.#record({ key, id: lastSegment(created.url) })
    return created.offset === 0 ? created : inspect(created.url)
  }

  /** Compares everything that the server had with this file. */
  async #checkSent({ url, offset, size, tailSum }: Standing): Promise<void> {
    const { signal } = this.#call
    if (size !== this.#file.size) throw new Mismatch()
    const [tail] = tailSum === undefined ? [] : await blockSums(this.#file, offset, offset, signal)
    if (tail !== tailSum) throw new Mismatch()
    for (let first = 0; first < blockOf(offset); first += CHECK_STEP) {
      const end = Math.min(first + CHECK_STEP, blockOf(offset))
      const theirs = await fetchSums(this.#call, { root: ROOT, id: lastSegment(url) }, first, end)
      await this.#scan.reach(end * BLOCK_SIZE, signal)
      if (String(theirs) !== String(this.#scan.sums.slice(first, end))) throw new Mismatch()
    }
  }

  /** The check runs alongside, and holds back only the end: a mix of two versions is never whole. */
  #sendRest(target: Target, start: Standing, checking: Promise<void>): Promise<void> {
    const [call, file] = [this.#call, this.#file]
    let [hasFailed, isDamaged, isSpoilt] = [false, false, false]
    checking.catch(() => {
      isSpoilt = true
    })
    const show = (position: number): void => {
      this.#activity.position = this.#item.position = position
    }
    const next = async (offset: number, size: number): Promise<Attempt> => {
      // A browser reports a file that has changed under a request as it does a broken link.
      if (hasFailed) await blockSums(file, 0, 1, call.signal)
      const { end, sums } = await this.#nextSpan(offset, Math.min(file.size, endOf(offset, size)), isDamaged)
      if (end === file.size || isSpoilt) await this.#during('checking', checking)
      hasFailed = isDamaged = false
      const length = end - offset
      const body = (): Blob => file.slice(offset, end)
      const onSent = (bytes: number): void => {
        this.#activity.position = offset + bytes
      }
      return {
        length,
        cost: length,
        send: async (standing, rate) => ({
          after: await target.append(call, standing, { length, sums, body, rate, onSent }),
          spared: 0,
        }),
        failed: (error) => {
          hasFailed = true
          isDamaged = error instanceof Setback && error.status === 460
          return false
        },
      }
    }
    show(start.offset)
    return sendAll(call, target, start, { rateLimit: Number.POSITIVE_INFINITY, next, show })
  }

  async #nextSpan(
    offset: number,
    most: number,
    isDamaged: boolean,
  ): Promise<{ end: number; sums: number[] }> {
    const [scan, { signal }] = [this.#scan, this.#call]
    const endsBlock = most % BLOCK_SIZE === 0 || most === this.#file.size
    if (!endsBlock || scan.position + NEAR < offset)
      return { end: most, sums: await blockSums(this.#file, offset, most, signal) }
    await scan.reach(Math.min(most, offset + LEAST_READY), signal)
    const end = Math.min(most, scan.position)
    const sums = scan.sums.slice(blockOf(offset), blockCount(end))
    // Firefox reads on in a file that has changed, and the server's refusal is the only sign of that.
    if (isDamaged && String(sums) !== String(await blockSums(this.#file, offset, end, signal)))
      throw new Unreadable()
    return { end, sums }
  }

  async #prove(target: Target, url: URL): Promise<void> {
    const [call, id] = [this.#call, lastSegment(url)]
    const ours = await this.#scan.sha256(call.signal)
    const isSame = async (): Promise<boolean> => ours === (await awaitSha256(call, { root: ROOT, id }))
    // Asked twice before anything is deleted, since an answer can be damaged too.
    if ((await isSame()) || (await isSame())) return this.#record({ id, sha256: ours })
    if (this.#item.isDoubtful) throw new Mismatch()
    await target.abandon(call, url)
    await this.#record({})
    throw new Error("The server's copy does not match this file. Send it again.")
  }

  async #during<T>(stage: Activity['stage'], work: Promise<T>): Promise<T> {
    this.#activity.stage = stage
    return work.finally(() => {
      this.#activity.stage = undefined
    })
  }
}

/** Deletes what was sent of a file, but never a whole one. What cannot be reached expires. */
export async function abandon(id: string): Promise<void> {
  const call = new PageCall()
  await (await Target.find(call, undefined)).abandon(call, contentUrl({ root: ROOT, id }), {
    ifUnfinished: true,
  })
}

function unlessGone(error: unknown): undefined {
  if (!hasStatus(error, 404)) throw error
  return undefined
}
