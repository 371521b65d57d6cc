import { freeSpace } from '../../platform/free-space.js'
import { Problem } from '../../protocol/problems.js'
import { formatSize } from '../../protocol/text.js'
import { MiB } from '../../protocol/wire.js'
import type { Quota } from '../quota.js'
import { checkQuota } from '../quota.js'
import { reservedSizeOf, type Upload } from '../upload.js'
import type { Catalogue } from './catalogue.js'
import { entryOf } from './catalogue-entry.js'

/** No disk fills this much in this time, so a run of small files can share one look at it. */
const AMPLE = 2048 * MiB
const RECENT = 100

/** Decides whether an upload fits, counting what has been promised to the others. */
export class Reservations {
  readonly #directory: string
  readonly #catalogue: Catalogue
  readonly #indexed: Promise<void>
  readonly #floor: number
  #lastLook = { bytes: 0, at: 0 }

  constructor(directory: string, catalogue: Catalogue, indexed: Promise<void>, floor: number) {
    this.#directory = directory
    this.#catalogue = catalogue
    this.#indexed = indexed
    this.#floor = floor
  }

  /** Reserves the room that `upload` needs beyond what it had `before`. */
  async reserve(upload: Upload, before: number, quotas: Quota[], parts: Upload[] = []): Promise<void> {
    if (quotas.length > 0) await this.#indexed
    const free = await this.#free(reservedSizeOf(upload) - before)
    // From here on nothing is awaited, so two uploads cannot both be given the last of the room.
    const wanted = reservedSizeOf(upload) - before
    const entry = entryOf(upload)
    // A joined file's record takes the place of its parts'.
    const records = this.#catalogue.has(upload.id)
      ? 0
      : parts.reduce((more, part) => more - entryOf(part).recordSize, entry.recordSize)
    for (const quota of quotas) checkQuota(quota, this.#catalogue.used(quota), { content: wanted, records })
    const left = Math.max(0, free - this.#floor - this.#catalogue.owed)
    if (wanted > left) {
      const amounts = `${formatSize(wanted)} is needed, and ${formatSize(left)} is left after uploads in flight`
      throw new Problem(
        'storage_full',
        `The server's disk is full: ${amounts}. Free some space and try again.`,
      )
    }
    this.#catalogue.set(entry)
  }

  /** Other programs may have filled the disk since the room was booked. */
  async checkFloor(): Promise<void> {
    if (this.#floor === 0 || (await this.#free()) >= this.#floor) return
    const detail = `The server's disk is down to its floor of ${formatSize(this.#floor)}. Free some space and resume.`
    throw new Problem('storage_full', detail)
  }

  async #free(wanted = 0): Promise<number> {
    const { bytes, at } = this.#lastLook
    const isAmple = bytes - this.#floor - this.#catalogue.owed - wanted > AMPLE
    if (isAmple && performance.now() - at < RECENT) return bytes
    const free = await freeSpace(this.#directory)
    this.#lastLook = { bytes: free, at: performance.now() }
    return free
  }
}
