import { freeSpace } from '../../platform/free-space.js'
import { formatSize } from '../../protocol/text.js'
import { MiB } from '../../protocol/wire.js'
import type { Quota, Usage } from '../quota.js'
import { checkFit, NoRoom, refusalBy } from '../quota.js'
import type { Upload } from '../upload.js'
import { type Entry, entryOf } from './index/entry.js'
import type { FileIndex } from './index/file-index.js'

/** No disk fills this much in this time, so a run of small files can share one look at it. */
const AMPLE = 2048 * MiB
const RECENT = 100

/** Decides whether an upload fits, counting what has been promised to the others. */
export class Reservations {
  #lastLook = { bytes: 0, at: 0 }

  constructor(
    private readonly directory: string,
    private readonly index: FileIndex,
    private readonly indexed: Promise<void>,
    private readonly floor: number,
  ) {}

  /** Reserves room for uploads that are new, or that had `before` already, perhaps in `parts`. */
  async reserve(uploads: Upload[], quotas: Quota[], before = 0, parts: Upload[] = []): Promise<void> {
    if (quotas.length > 0) await this.indexed
    const entries = uploads.map(entryOf)
    const total = (of: Entry[], field: 'room' | 'recordSize'): number =>
      of.reduce((sum, entry) => sum + entry[field], 0)
    const wanted = total(entries, 'room') - before
    const free = await this.#free(wanted)
    // From here on nothing is awaited, so two uploads cannot both be given the last of the room.
    const fresh = entries.filter(({ id }) => !this.index.has(id))
    // A joined file's record takes the place of its parts'.
    const records = total(fresh, 'recordSize') - total(parts.map(entryOf), 'recordSize')
    this.#checkFit({ content: wanted, records }, quotas, free)
    // Until it is on disk, a new upload only counts.
    for (const entry of fresh)
      Object.assign(entry, { isListed: false, isUnsettled: false, expiry: undefined })
    for (const entry of entries) this.index.set(entry)
  }

  async check(wanted: Usage, quotas: Quota[]): Promise<void> {
    await this.indexed
    this.#checkFit(wanted, quotas, await this.#free(wanted.content))
  }

  /** Other programs may have filled the disk since the room was booked. */
  async checkFloor(): Promise<void> {
    const missing = this.floor === 0 ? 0 : this.floor - (await this.#free())
    if (missing <= 0) return
    const detail = `The server's disk is down to its floor of ${formatSize(this.floor)}. Free some space and resume.`
    throw diskFull(detail, missing)
  }

  #checkFit(wanted: Usage, quotas: Quota[], free: number): void {
    const refusals = quotas.map((quota) => refusalBy(quota, this.index.used(quota), wanted))
    const left = free - this.floor - this.index.owed
    if (wanted.content > Math.max(0, left)) {
      const amounts = `${formatSize(wanted.content)} is needed, and ${formatSize(Math.max(0, left))} is left after uploads in flight`
      const detail = `The server's disk is full: ${amounts}. Free some space and try again.`
      refusals.push(diskFull(detail, wanted.content - left))
    }
    checkFit(refusals)
  }

  async #free(wanted = 0): Promise<number> {
    const { bytes, at } = this.#lastLook
    const isAmple = bytes - this.floor - this.index.owed - wanted > AMPLE
    if (isAmple && performance.now() - at < RECENT) return bytes
    const free = await freeSpace(this.directory)
    this.#lastLook = { bytes: free, at: performance.now() }
    return free
  }
}

function diskFull(detail: string, missing: number): NoRoom {
  return new NoRoom('storage_full', detail, [{ content: missing, both: missing, isDisk: true }])
}
