/** Where things are in a data directory. `docs/formats.md` describes what is in them. */
import { randomUUID } from 'node:crypto'
import { lchown, readFile, stat } from 'node:fs/promises'
import { dirname, join, resolve, sep } from 'node:path'
import { makeDirectory, type Owner, replaceFile } from '../../platform/durable.js'
import { unlessMissing } from '../../platform/system-error.js'
import { quoted } from '../../protocol/text.js'

/** Of records, checkpoints and documents. */
export const FORMAT_VERSION = 1
/** Of the directory as a whole. A release that knows only 1 would take retired versions for current ones. */
const DIRECTORY_VERSION = 2
/** A record with this after its id, in the scratch directory, is of an upload that is being deleted. */
export const REMOVED_SUFFIX = '.removed'

/** Ours are hex. Adopted ones may be any plain file name that cannot be taken for another upload's side file. */
export function isStorableId(id: string): boolean {
  return (
    /^[^./\\\p{Cc}][^/\\\p{Cc}]*$/u.test(id) && Buffer.byteLength(id) <= 240 && !id.endsWith('.checkpoint')
  )
}

export class Layout {
  readonly root: string
  /** Holds whatever is not an upload. */
  readonly own: string
  readonly scratch: string
  /** Holds the checksums of published files. */
  readonly published: string
  /** Comes before every change, and throws if the directory is no longer this server's. */
  confirm: () => Promise<void> = async () => {}
  /** Set where root works in another user's directory. That user's server must be able to read what root writes. */
  owner: Owner | undefined
  #isNew = false
  #hasScratch = false
  #version = DIRECTORY_VERSION

  constructor(directory: string) {
    this.root = resolve(directory)
    this.own = join(this.root, '.longhaul')
    this.scratch = join(this.own, 'scratch')
    this.published = join(this.own, 'published')
  }

  data(id: string): string {
    return this.root + sep + id
  }

  record(id: string): string {
    return `${this.data(id)}.json`
  }

  checkpoint(id: string): string {
    return `${this.data(id)}.checkpoint`
  }

  /** The record of a new upload waits under its id, so that a crash shows whose data file is without one. */
  async scratchFile(newId?: string): Promise<string> {
    if (!this.#hasScratch) await makeDirectory(this.scratch)
    this.#hasScratch = true
    return newId ? this.newRecord(newId) : this.scratch + sep + randomUUID()
  }

  newRecord(id: string): string {
    return `${this.scratch}${sep}${id}.json`
  }

  /** Creates the directory, or makes sure that this release understands it. */
  async prepare(): Promise<void> {
    await makeDirectory(this.root)
    if (process.getuid?.() === 0) {
      const { uid, gid } = (await unlessMissing(stat(this.own))) ?? (await stat(this.root))
      this.owner = uid === 0 ? undefined : { uid, gid }
    }
    await this.makePrivateDirectory(this.own)
    const text = await unlessMissing(readFile(this.#versionFile, 'utf8'))
    const version = Number(/"version":\s*(\d+)/.exec(text ?? '')?.[1])
    if (version > DIRECTORY_VERSION) {
      throw new Error(`it was written by a newer Longhaul (format ${version}); upgrade to open it`)
    }
    this.#version = version || FORMAT_VERSION
    this.#isNew = text === undefined
    if (!version) await this.#setVersion(FORMAT_VERSION)
  }

  /** For a command beside the server. What root makes in another user's folder is for that user's server. */
  async makeAsParentsOwner(path: string = this.root): Promise<Owner> {
    const there = await unlessMissing(stat(path))
    if (there || dirname(path) === path) return there ?? { uid: 0, gid: 0 }
    const { uid, gid } = await this.makeAsParentsOwner(dirname(path))
    await makeDirectory(path)
    if (process.getuid?.() === 0 && uid !== 0) await lchown(path, uid, gid)
    return { uid, gid }
  }

  async makePrivateDirectory(path: string): Promise<void> {
    await makeDirectory(path, 0o700)
    if (this.owner) await lchown(path, this.owner.uid, this.owner.gid)
  }

  /** What `prepare` found that an operator may not expect. */
  warnings(isServing: boolean): string[] {
    const where = quoted(this.root)
    return [
      this.#isNew &&
        `Made a NEW store in ${where}. If you expected one there, stop, and check the path and that its disk is mounted.`,
      isServing &&
        this.owner &&
        `Running as root in ${where}, which belongs to user ${this.owner.uid}. Before that user serves it again, give it back with chown -R.`,
    ].filter((warning) => typeof warning === 'string')
  }

  /** Keeps older releases out from now on. It comes before the first record that they would misread. */
  async upgrade(): Promise<void> {
    if (this.#version < DIRECTORY_VERSION) await this.#setVersion(DIRECTORY_VERSION)
  }

  get #versionFile(): string {
    return join(this.own, 'format.json')
  }

  async #setVersion(version: number): Promise<void> {
    await replaceFile(this.#versionFile, JSON.stringify({ version }), {
      confirm: this.confirm,
      owner: this.owner,
    })
    this.#version = version
  }
}
