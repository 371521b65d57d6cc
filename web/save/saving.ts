/** Saves what a link shares into a folder, with the command's engine: batches for small files, and the download run for the rest. */

import { sendReceipt } from '../../client/api/handover.js'
import { fetchRecord } from '../../client/api/requests.js'
import { remoteOf } from '../../client/download/remote.js'
import { runDownload } from '../../client/download/run.js'
import { hasStatus } from '../../client/errors.js'
import { fetchBatch } from '../../client/folder/batch/fetcher.js'
import { countThatFits } from '../../client/folder/lane.js'
import type { Call } from '../../client/http/call.js'
import { Pool } from '../../client/pool/pool.js'
import type { Gauge } from '../../client/transfer/progress.js'
import { Throttle } from '../../client/transfer/throttle.js'
import type { Transfer } from '../../client/transfer/transfer.js'
import { forEachLimited } from '../../platform/concurrency.js'
import { quoted } from '../../protocol/text.js'
import { insideOnly } from '../../protocol/tree.js'
import { LIMITS, MiB } from '../../protocol/wire.js'
import { BROWSER_LIMIT, entriesUnder, explain, hasCode } from '../call.js'
import type { Order, Remark, SaveState } from './messages.js'
import { nothingYet } from './messages.js'
import { FolderSink } from './sink.js'
import { type Place, SaveFolder, type Wanted } from './target.js'

const BATCH = { files: 200, bytes: 2 * MiB }
const AT_ONCE = { batches: 4, files: 4, writes: 8 }
const MOST_LISTED = 100
const UNCOMPRESSED: Transfer['compression'] = {
  advise: () => ({ compress: 'off', limit: Number.POSITIVE_INFINITY }),
  watch: () => () => {},
}

export class Saving {
  readonly state: SaveState = nothingYet()
  readonly #root: URL
  readonly #target: SaveFolder
  readonly #pool: Pool
  readonly #joining = new Set<Gauge>()

  constructor(
    private readonly call: Call,
    private readonly order: Order,
  ) {
    this.#root = call.settings.server
    this.#target = new SaveFolder(order.folder)
    this.#pool = new Pool(call, { browserLimit: BROWSER_LIMIT })
  }

  /** One file's failure is noted. One that would befall them all is thrown. */
  async run(): Promise<void> {
    const files = await this.#list()
    const small = files.filter(({ size }) => size <= LIMITS.batchFileSize)
    const large = files.filter(({ size }) => size > LIMITS.batchFileSize)
    const batches: Wanted[][] = []
    for (let start = 0; start < small.length; start += batches.at(-1)?.length ?? 1)
      batches.push(small.slice(start, start + countThatFits(small.slice(start, start + BATCH.files), BATCH)))
    await this.call.together([
      (call) => forEachLimited(batches, AT_ONCE.batches, (batch) => this.#saveMany(call, batch)),
      (call) => forEachLimited(large, AT_ONCE.files, (file) => this.#saveOne(call, file)),
    ])
    if (this.state.failed === 0) await sendReceipt(this.call, this.#root, this.state.done)
  }

  async #list(): Promise<Wanted[]> {
    const { paths, fileId: id } = this.order
    const record = id && (await fetchRecord(this.call, { root: this.#root, id }))
    const isWanted = ({ name }: Wanted): boolean =>
      paths.length === 0 || paths.some((path) => (path.endsWith('/') ? name.startsWith(path) : name === path))
    const files: Wanted[] = []
    for await (const entries of record
      ? [[{ ...record, size: record.size ?? record.offset }]]
      : entriesUnder(this.call, '')) {
      for (const entry of (entries as Wanted[]).filter(isWanted)) {
        if (entry.kind === 'folder') await this.#target.folderAt(insideOnly(entry.name))
        else if (entry.kind)
          note(this.state.remarks, entry.name, 'Left out: a browser cannot make a symbolic link.')
        else {
          files.push(entry)
          this.state.files++
          this.state.size += entry.size
        }
      }
    }
    return files
  }

  async #saveMany(call: Call, batch: Wanted[]): Promise<void> {
    const missing = new Map<Wanted, Place>()
    await forEachLimited(batch, AT_ONCE.writes, (file) =>
      this.#attempt(call, file, async () => {
        const place = await this.#target.placeOf(file)
        if (place.isThere) this.#done(file, place)
        else missing.set(file, place)
      }),
    )
    if (missing.size === 0) return
    const transfer = this.#transferOn(call)
    const { bytes, arrived } = await fetchBatch(
      transfer,
      this.#root,
      [...missing.keys()],
      (file) => file,
    ).finally(() => transfer.gauge.reset(0))
    await forEachLimited(arrived, AT_ONCE.writes, ({ item: file, start, size }) =>
      this.#attempt(call, file, async () => {
        const place = missing.get(file) as Place
        missing.delete(file)
        const output = await (await place.folder.getFileHandle(place.name, { create: true })).createWritable()
        await output.write(bytes.subarray(start, start + size) as Buffer<ArrayBuffer>)
        await output.close()
        this.#done(file, place)
      }),
    )
    // By itself, each tells why it was not in the batch.
    for (const file of missing.keys()) await this.#saveOne(call, file)
  }

  #saveOne(call: Call, file: Wanted): Promise<void> {
    return this.#attempt(call, file, async () => {
      const place = await this.#target.placeOf(file)
      const transfer = this.#transferOn(call)
      const address = { root: this.#root, id: file.id }
      const remote = remoteOf({ ...address, record: await fetchRecord(call, address) })
      const sink = new FolderSink(transfer, remote, place)
      try {
        if (!place.isThere) await runDownload(call, remote, sink)
        await sink.commit()
      } finally {
        // After a pause its parts are still there.
        if (!call.signal.aborted) transfer.gauge.reset(0)
        await sink.abandon()
      }
      this.#done(file, place)
    })
  }

  async #attempt(call: Call, file: Wanted, work: () => Promise<void>): Promise<void> {
    call.signal.throwIfAborted()
    await work().catch((error: unknown) => {
      call.signal.throwIfAborted()
      const stopsAll =
        hasStatus(error, 401, 403, 410) ||
        ['QuotaExceededError', 'NotAllowedError'].includes((error as Error).name)
      if (stopsAll) throw error
      this.state.failed++
      note(
        this.state.failures,
        file.name,
        hasCode(error, 'not_found') ? 'It has been deleted on the server.' : explain(error),
      )
    })
  }

  #done({ name, size }: Wanted, { savedAs }: Place): void {
    this.state.done++
    this.state.position += size
    if (savedAs) note(this.state.remarks, name, `Saved as ${quoted(savedAs)}.`)
  }

  #transferOn(call: Call): Transfer {
    const { state } = this
    let own = 0
    const join = (isJoining: boolean): void => {
      this.#joining[isJoining ? 'add' : 'delete'](gauge)
      state.isJoining = this.#joining.size > 0
    }
    const gauge: Gauge = {
      bytes: 0,
      count: () => {},
      save: () => {},
      advance: (bytes) => {
        own += bytes
        state.position += bytes
      },
      reset: (position) => {
        gauge.advance(position - own)
        join(false)
      },
      verifying: () => join(true),
    }
    return { call, gauge, pool: this.#pool, throttle: new Throttle(), compression: UNCOMPRESSED }
  }
}

function note(list: Remark[], name: string, text: string): void {
  if (list.length < MOST_LISTED) list.push({ name, text })
}
