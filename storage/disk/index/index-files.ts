/** What the index keeps in `.longhaul/index`. All of it is a cache, and can be deleted while no server runs. */
import { readdir, readFile, rm, stat, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { makeDirectory, renameFile, replaceFile, syncDirectory } from '../../../platform/durable.js'
import { unlessMissing } from '../../../platform/system-error.js'
import type { Layout } from '../layout.js'
import type { Entry, Row } from './entry.js'
import { Snapshot } from './snapshot.js'

/** Version 1 is not read: its release did not notice records without data. */
const VERSION = 2
const STALE = 'stale-'

/** The part in memory, saved while the directory was at rest. */
export interface SavedRecent {
  /** It holds only while the directory still has this stamp. */
  stamp: string
  rows: Row[]
  removed: Row[]
  /** Uploads that are not finished, and so must be read. */
  others: string[]
}

export class IndexFiles {
  /** Ids whose records have been rewritten since the snapshot. */
  readonly stale = new Set<string>()
  readonly #folder: string
  #generation = 0

  constructor(private readonly layout: Layout) {
    this.#folder = join(layout.own, 'index')
  }

  /** Changes whenever a file in the data directory is made, replaced or removed. */
  async stamp(): Promise<string> {
    const { ino, mtimeNs, ctimeNs } = await stat(this.layout.root, { bigint: true })
    return [ino, mtimeNs, ctimeNs].join(' ')
  }

  /** What cannot be read is left out. */
  async load(): Promise<{ snapshot: Snapshot; saved?: SavedRecent }> {
    const names = (await unlessMissing(readdir(this.#folder))) ?? []
    for (const name of names) if (name.startsWith(STALE)) this.stale.add(name.slice(STALE.length))
    this.#generation = Math.max(0, ...names.map((name) => Number(/^snapshot-(\d+)$/.exec(name)?.[1] ?? 0)))
    const snapshot = await Snapshot.open(this.#snapshotPath()).catch(() => undefined)
    if (!snapshot) return { snapshot: Snapshot.EMPTY }
    const saved = await readFile(join(this.#folder, 'recent.json'), 'utf8')
      .then(JSON.parse)
      .catch(() => undefined)
    const isCurrent =
      saved?.version === VERSION &&
      saved.generation === this.#generation &&
      saved.stamp === (await this.stamp())
    return { snapshot, saved: isCurrent ? saved : undefined }
  }

  async saveRecent(saved: SavedRecent): Promise<void> {
    const text = JSON.stringify({ version: VERSION, generation: this.#generation, ...saved })
    const options = { mode: 0o600, scratch: await this.layout.scratchFile(), confirm: this.layout.confirm }
    await replaceFile(join(this.#folder, 'recent.json'), text, options)
  }

  async saveSnapshot(current: Snapshot, removed: Entry[], added: Entry[]): Promise<Snapshot> {
    await makeDirectory(this.#folder, 0o700)
    const scratch = await this.layout.scratchFile()
    let next: Snapshot | undefined
    try {
      next = await current.writeChanged(scratch, removed, added)
      await this.layout.confirm()
      await renameFile(scratch, this.#snapshotPath(this.#generation + 1))
    } catch (error) {
      await next?.close()
      await rm(scratch, { force: true })
      throw error
    }
    this.#generation++
    await syncDirectory(this.#folder)
      .then(() => rm(this.#snapshotPath(this.#generation - 1), { force: true }))
      .catch(() => {})
    return next
  }

  /** To be called before such a record is written: a listing of the directory would not show the change. */
  async markStale(id: string): Promise<void> {
    this.stale.add(id)
    await makeDirectory(this.#folder, 0o700)
    await writeFile(join(this.#folder, STALE + id), '')
    await syncDirectory(this.#folder)
  }

  async unmarkStale(id: string): Promise<void> {
    this.stale.delete(id)
    await rm(join(this.#folder, STALE + id), { force: true })
  }

  async discard(): Promise<void> {
    await rm(this.#folder, { recursive: true, force: true })
  }

  #snapshotPath(generation = this.#generation): string {
    return join(this.#folder, `snapshot-${generation}`)
  }
}
