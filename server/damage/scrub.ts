/**
 * The scrub reads every stored file against its checksums once a period, in the order of their names. It rests between
 * reads, for much longer while transfers are under way. Its place is stored, so it goes on after a restart.
 */

import { randomUUID } from 'node:crypto'
import { crc32 } from 'node:zlib'
import { pause, Wakeup } from '../../platform/concurrency.js'
import { isFinished } from '../../protocol/names.js'
import { isProblem } from '../../protocol/problems.js'
import { BLOCK_SIZE, LIMITS } from '../../protocol/wire.js'
import { readNote } from '../../storage/notes.js'
import type { ListPosition, Store } from '../../storage/store.js'
import { type Summary, stateOf, type Upload } from '../../storage/upload.js'
import type { Metrics } from '../monitoring/metrics.js'
import type { TransferMonitor } from '../monitoring/transfers.js'
import type { Settings } from '../options.js'
import { BlockReader, isSignOfDamage } from './blocks.js'
import { type Damage, type Finding, unreadable, wrongBlock } from './damage.js'

/** How long it rests for each millisecond of work. Beside transfers it never stops altogether, since some never end. */
const REST = { alone: 1, besideTransfers: 100, longest: 10_000 }
/** The server counts as busy for this long after a transfer's last byte. */
const QUIET_AFTER = 1000
const SAVE_EVERY = 5000
/** How often it looks whether a pass is due, and how long a silent node of a cluster keeps the pass that it began. */
const LOOK_EVERY = 60_000
const SMALL_FILES_AT_ONCE = 100

interface Pass {
  startedAt: number
  /** Unset while it is under way. */
  endedAt?: number
  /** The last file that is done, and how far the next one has been read. */
  after?: ListPosition
  within?: { id: string; block: number }
  /** The node that is at it, and when that last said so. */
  node?: string
  savedAt: number
  files: number
  damaged: number
}

interface Dependencies {
  settings: Settings
  store: Store
  damage: Damage
  monitor: TransferMonitor
  metrics: Metrics
  closing: AbortSignal
}

export class Scrub {
  readonly #node = randomUUID()
  #workingSince = 0
  #traffic = { bytes: 0, at: Number.NEGATIVE_INFINITY }

  constructor(private readonly deps: Dependencies) {}

  async runUntilClosed(): Promise<void> {
    const { settings, closing } = this.deps
    while (settings.scrubEvery > 0) {
      await new Wakeup().wait(closing, Math.min(LOOK_EVERY, settings.scrubEvery / 4))
      if (closing.aborted) return
      await this.#runIfDue().catch((error: unknown) => {
        if (!closing.aborted) settings.logger.error({ err: error }, 'the scrub failed; will try again')
      })
    }
  }

  async #runIfDue(): Promise<void> {
    const { settings, store, metrics } = this.deps
    const last = await readNote<Pass>(store.registry, 'scrub', 'pass')
    // A time in the future is from a clock that was wrong.
    const isWithin = (time: number, period: number): boolean => Math.abs(Date.now() - time) < period
    metrics.scrub.endedAt = last?.endedAt ?? metrics.scrub.endedAt
    if (last?.endedAt !== undefined && isWithin(last.startedAt, settings.scrubEvery)) return
    if (store.isShared && last?.node && last.node !== this.#node && isWithin(last.savedAt, LOOK_EVERY)) return
    const pass: Pass =
      last && last.endedAt === undefined ? last : { startedAt: Date.now(), savedAt: 0, files: 0, damaged: 0 }
    await this.#save(Object.assign(pass, { node: this.#node }))
    try {
      await this.#walk(pass)
      metrics.scrub.endedAt = pass.endedAt = Date.now()
      settings.logger.info({ files: pass.files, damaged: pass.damaged }, 'the scrub has read every file')
    } finally {
      await this.#save(Object.assign(pass, { node: undefined }))
    }
  }

  async #walk(pass: Pass): Promise<void> {
    const { store } = this.deps
    this.#workingSince = performance.now()
    for (;;) {
      const page = await store.summaries({
        when: 'all',
        order: 'name',
        after: pass.after,
        limit: LIMITS.pageSize,
      })
      if (page.length === 0) return
      for (let files = takeRun(page); files.length > 0; files = takeRun(page)) {
        const sound = await this.#soundAmong(files.filter(({ size }) => size <= LIMITS.batchFileSize))
        for (const file of files) {
          if (!sound.has(file.id) && (isFinished(file) || file.state === 'failed'))
            await this.#check(file, pass)
          const { name, sequence, createdAt, id } = file
          Object.assign(pass, { after: { name, sequence, createdAt, id }, files: pass.files + 1 })
        }
        await this.#rest(pass)
      }
    }
  }

  /** Small files are read many at a time. One that is not among the sound is then looked at by itself. */
  async #soundAmong(files: Summary[]): Promise<Set<string>> {
    const sound = new Set<string>()
    for (const file of files.length > 0 ? await this.deps.store.readMany(files.map(({ id }) => id)) : []) {
      this.deps.metrics.scrub.bytes += file?.content.length ?? 0
      if (file && crc32(file.content) === file.upload.tailSum) sound.add(file.upload.id)
    }
    return sound
  }

  async #check({ id }: Summary, pass: Pass): Promise<void> {
    const { store, damage } = this.deps
    const upload = await store.reread(id)
    if (upload?.failure?.code === 'upload_damaged') {
      pass.damaged++
      if (upload.sha256) await damage.record(upload, unreadable(upload))
      else damage.tell(upload)
      return
    }
    const finding = upload && stateOf(upload) === 'ready' && (await this.#read(upload, pass))
    if (!finding) return
    pass.damaged++
    await damage.record(upload, finding)
  }

  async #read(upload: Upload, pass: Pass): Promise<Finding | undefined> {
    const { id } = upload
    const reader = new BlockReader(this.deps.store, upload)
    try {
      for (let block = pass.within?.id === id ? pass.within.block : 0; block < reader.count; block++) {
        pass.within = { id, block }
        const { bytes, isSound } = await reader.read(block)
        if (!isSound) return bytes ? wrongBlock(block) : { ...unreadable(upload), block }
        this.deps.metrics.scrub.bytes += bytes?.length ?? 0
        await this.#rest(pass)
      }
      return undefined
    } catch (error) {
      if (isSignOfDamage(error)) return unreadable(upload)
      if (isProblem(error, 'unavailable') || this.deps.closing.aborted) throw error
      // One file that cannot be opened must not keep the scrub from all that follow it.
      if (!isProblem(error, 'not_found'))
        this.deps.settings.logger.error({ err: error, fileId: id }, 'the scrub could not read a file')
      return undefined
    } finally {
      reader.close()
    }
  }

  async #rest(pass: Pass): Promise<void> {
    const { monitor, closing } = this.deps
    const now = performance.now()
    const bytes = monitor.totals.upload + monitor.totals.download
    if (bytes !== this.#traffic.bytes) this.#traffic = { bytes, at: now }
    const ratio = now - this.#traffic.at < QUIET_AFTER ? REST.besideTransfers : REST.alone
    if (Math.abs(Date.now() - pass.savedAt) > SAVE_EVERY) await this.#save(pass)
    await pause(Math.min(REST.longest, ratio * (now - this.#workingSince)), closing)
    this.#workingSince = performance.now()
  }

  /** If its place cannot be stored, as on a full disk, a restart only costs some reading. */
  async #save(pass: Pass): Promise<void> {
    pass.savedAt = Date.now()
    await this.deps.store.registry.put('scrub', 'pass', pass).catch(() => {})
  }
}

/** Takes about a block's worth of files from the start of `page`, and at least one if there is one. */
function takeRun(page: Summary[]): Summary[] {
  let bytes = 0
  const last = page.findIndex(({ size }, index) => {
    bytes += size
    return bytes >= BLOCK_SIZE || index + 1 === SMALL_FILES_AT_ONCE
  })
  return page.splice(0, last < 0 ? page.length : last + 1)
}
