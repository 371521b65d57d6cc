/** The end of retired versions: they are deleted when their time is up, or sooner, oldest first, when their room is needed. */

import { forEachLimited, Semaphore } from '../../platform/concurrency.js'
import { isDiskFull } from '../../platform/system-error.js'
import { isProblem, unavailable, unlessNotFound } from '../../protocol/problems.js'
import { LIMITS, MiB } from '../../protocol/wire.js'
import { NoRoom, type Shortfall } from '../../storage/quota.js'
import type { Store } from '../../storage/store.js'
import type { Retired, Summary } from '../../storage/upload.js'
import type { Metrics } from '../monitoring/metrics.js'
import type { Logger } from '../options.js'
import { type Loss, noteLosses } from './horizons.js'

/** A write that meets a full disk does not say how much it lacked. */
const FOR_A_FULL_DISK: Shortfall = { content: 0, both: 16 * MiB }
/** No store's record takes less. */
const LEAST_RECORD = 256

/** Hears of the versions that were deleted to make room. */
export type OnGaveWay = (versions: Summary[]) => void

export class History {
  readonly #oneAtATime = new Semaphore(1)
  /** How often room has been made. */
  #round = 0

  constructor(
    private readonly store: Store,
    private readonly logger: Logger,
    private readonly metrics: Metrics,
  ) {}

  /** Repeats `work` for as long as it lacks room that history can give. Nothing is deleted for what could never fit. */
  async withRoom<T>(work: () => Promise<T>, onGaveWay?: OnGaveWay): Promise<T> {
    for (;;) {
      const round = this.#round
      try {
        return await work()
      } catch (error) {
        if (!(error instanceof NoRoom)) throw await this.afterFailure(error, onGaveWay)
        // If another request has made room meanwhile, the shortfall is out of date.
        const giveWay = async (): Promise<boolean> =>
          round !== this.#round ||
          ((await this.covers(error)) && this.#giveWay(error.shortfalls[0] as Shortfall, onGaveWay))
        if (!(await this.#oneAtATime.run(giveWay))) throw error
      }
    }
  }

  /** Returns the error to throw. If a write has met a full disk and history can give way, that asks for another try. */
  async afterFailure(error: unknown, onGaveWay?: OnGaveWay): Promise<unknown> {
    if (!isOutOfRoom(error) || error instanceof NoRoom || !(await this.relieve(onGaveWay))) return error
    return unavailable("The server's disk was full, and old versions have given way. Try again.", error)
  }

  /** Frees a little of a full disk. False if there is no history to take it from. */
  relieve(onGaveWay?: OnGaveWay): Promise<boolean> {
    const round = this.#round
    return this.#oneAtATime.run(
      async () => round !== this.#round || this.#giveWay(FOR_A_FULL_DISK, onGaveWay),
    )
  }

  /** Whether there is enough history to lift the refusal. */
  async covers({ shortfalls }: NoRoom): Promise<boolean> {
    for (const { owner, content, both, isDisk } of shortfalls) {
      const retired = await this.store.usage({ owner, isRetired: true })
      // A quota counts each version in full, and the disk holds twins once.
      const freed = retired.content - ((isDisk && (await this.store.sharedHistory?.())) || 0)
      if (freed < content || freed + retired.records < both) return false
    }
    return true
  }

  /** Deletes retired versions for good, and returns those that it has. Their hooks were sent when they were retired. */
  async purge(versions: Summary[]): Promise<Summary[]> {
    const purged: Summary[] = []
    const remove = async (version: Summary): Promise<void> => {
      const lease = await this.store.acquire(version.id).catch(unlessNotFound)
      try {
        if (!lease || lease.upload.retired?.sequence !== version.retired?.sequence) return
        await lease.remove()
        purged.push(version)
      } finally {
        await lease?.release()
      }
    }
    const losses = versions.map(({ owner, name, retired }) => ({
      owner,
      name,
      time: (retired as Retired).time,
    }))
    await this.losing(losses, () => forEachLimited(versions, 16, remove))
    return purged
  }

  /** Notes that versions are lost to history, before `remove` deletes them; on a full disk, afterwards. */
  async losing(losses: Loss[], remove: () => Promise<void>): Promise<void> {
    const note = (): Promise<boolean> =>
      noteLosses(this.store.registry, losses).then(
        () => true,
        (error: unknown) => (isDiskFull(error) ? false : Promise.reject(error)),
      )
    const isNoted = await note()
    await remove()
    if (!isNoted) await note()
  }

  async #giveWay({ owner, content, both }: Shortfall, onGaveWay: OnGaveWay | undefined): Promise<boolean> {
    const chosen: Summary[] = []
    let freed = 0
    for (const version of await this.store.oldestRetired(owner, LIMITS.pageSize)) {
      chosen.push(version)
      freed += version.size
      if (freed >= content && freed + chosen.length * LEAST_RECORD >= both) break
    }
    if (chosen.length === 0) return false
    const purged = await this.purge(chosen)
    this.#round++
    for (const _version of purged) this.metrics.files.add('gave_way')
    const size = purged.reduce((sum, version) => sum + version.size, 0)
    this.logger.warn({ owner, files: purged.length, size }, 'retired versions gave way to make room')
    onGaveWay?.(purged)
    return true
  }
}

export function isOutOfRoom(error: unknown): boolean {
  return isDiskFull(error) || isProblem(error, 'storage_full')
}
