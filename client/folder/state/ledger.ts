/**
 * Which stored file each local one of an encrypted folder is. No checksum can say that, since each upload has a key of its
 * own. It is added to as files end, so that a kill loses little. If it cannot be kept, only time is lost.
 */

import { createHash } from 'node:crypto'
import { appendFile, readFile, realpath, truncate } from 'node:fs/promises'
import { join, resolve } from 'node:path'
import { sha256Of } from '../../../platform/checksums.js'
import { makeDirectory, replaceFile } from '../../../platform/durable.js'
import { countWhile } from '../../../platform/search.js'
import { withoutHistory } from '../../api/history.js'
import type { Counterpart, Item } from '../item.js'
import type { RemoteFolder } from '../remote-tree.js'

const FORMAT = Buffer.from('LHLEDG01')
/** A record is a hash of the local file's path and identity, then the stored file's id and SHA-256. */
const SIZES = { key: 12, id: 16, record: 60 }

export class Ledger {
  /** The records' numbers, by key and then by age. */
  readonly #order: Uint32Array
  readonly #isInUse: Uint8Array
  #unwritten: Buffer[] = []
  #writing: Promise<unknown> = Promise.resolve()

  private constructor(
    private readonly path: string | undefined,
    private readonly keys: string,
    private readonly records: Buffer,
  ) {
    this.#order = Uint32Array.from({ length: records.length / SIZES.record }, (_, index) => index)
    this.#order.sort((a, b) => this.#compare(a, this.#record(b)) || a - b)
    this.#isInUse = new Uint8Array(this.#order.length)
  }

  /** `fingerprint` tells the recipients, if files are being encrypted. */
  static async open(
    stateDir: string,
    folder: string,
    { root, prefix }: RemoteFolder,
    { isReadOnly, fingerprint }: { isReadOnly: boolean; fingerprint?: (salt: string) => Promise<string> },
  ): Promise<Ledger> {
    const place = await realpath(folder).catch(() => resolve(folder))
    const name = sha256Of(
      JSON.stringify([place, root.origin, withoutHistory(root), prefix, Boolean(fingerprint)]),
    ).slice(0, 32)
    const path = join(stateDir, 'ledgers', name)
    const content = await readFile(path).catch(() => Buffer.alloc(0))
    const isOurs = content.subarray(0, FORMAT.length).equals(FORMAT)
    const length = isOurs ? content.length - ((content.length - FORMAT.length) % SIZES.record) : 0
    const prepare = async (): Promise<string> => {
      await makeDirectory(join(stateDir, 'ledgers'), 0o700)
      // A torn record would put every later one out of step.
      await (isOurs ? truncate(path, length) : replaceFile(path, FORMAT, { mode: 0o600 }))
      return path
    }
    return new Ledger(
      isReadOnly ? undefined : await prepare().catch(() => undefined),
      (await fingerprint?.(name)) ?? '',
      content.subarray(FORMAT.length, length),
    )
  }

  find(item: Item): Counterpart | undefined {
    const key = this.#keyOf(item)
    if (!key) return undefined
    const after = countWhile(this.#order.length, (at) => this.#compare(this.#order[at] as number, key) <= 0)
    const number = this.#order[after - 1]
    if (number === undefined || this.#compare(number, key) !== 0) return undefined
    this.#isInUse[number] = 1
    const record = this.#record(number)
    const idEnd = SIZES.key + SIZES.id
    return { id: record.toString('hex', SIZES.key, idEnd), sha256: record.toString('hex', idEnd) }
  }

  keep(item: Item, { id, sha256 }: Counterpart): void {
    const path = this.path
    const key = this.#keyOf(item)
    if (!path || !key || !/^[0-9a-f]{32}$/.test(id)) return
    const isWriteQueued = this.#unwritten.length > 0
    this.#unwritten.push(key, Buffer.from(id + sha256, 'hex'))
    if (isWriteQueued) return
    this.#writing = this.#writing
      .then(() => appendFile(path, Buffer.concat(this.#unwritten.splice(0))))
      .catch(() => {})
  }

  /** After a whole walk, records that no file needed are dropped once they are the greater part. */
  async close(isComplete: boolean): Promise<void> {
    await this.#writing
    const inUse = this.#order.filter((number) => this.#isInUse[number]).sort()
    if (!this.path || !isComplete || 2 * inUse.length >= this.#order.length) return
    const compact = async (path: string): Promise<void> => {
      const added = (await readFile(path)).subarray(FORMAT.length + this.records.length)
      await replaceFile(
        path,
        Buffer.concat([FORMAT, ...Array.from(inUse, (number) => this.#record(number)), added]),
        { mode: 0o600 },
      )
    }
    await compact(this.path).catch(() => {})
  }

  #keyOf({ path, identity }: Item): Buffer | undefined {
    return identity
      ? createHash('sha256')
          .update(JSON.stringify([this.keys, path, identity]))
          .digest()
          .subarray(0, SIZES.key)
      : undefined
  }

  #record(number: number): Buffer {
    return this.records.subarray(number * SIZES.record, (number + 1) * SIZES.record)
  }

  #compare(number: number, key: Buffer): number {
    return this.records.compare(key, 0, SIZES.key, number * SIZES.record, number * SIZES.record + SIZES.key)
  }
}
